"""The executors of ``snpf batch``."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from snpf_dynamax.core.optional import require

_TRIES = 2  # a process may die of another's greed, but not twice
_CONNECTING_SECONDS = 20


class LocalProcesses(ThreadPoolExecutor):
    """Each thread has a process. In one shared pool, a process that died would fail every task."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._is_stopping = False

    def submit(self, fn: Callable, /, *args: object, **kwargs: object) -> Future:
        return super().submit(self._in_own_process, fn, *args, **kwargs)

    def _in_own_process(self, fn: Callable, *args: object, **kwargs: object) -> object:
        thread = threading.get_ident()
        for _ in range(_TRIES):
            if self._is_stopping:
                break
            if thread not in self._pools:
                # JAX's threads do not survive a fork.
                context = multiprocessing.get_context("spawn")
                self._pools[thread] = ProcessPoolExecutor(1, context, _start_worker)
            try:
                return self._pools[thread].submit(fn, *args, **kwargs).result()
            except BrokenProcessPool:
                self._pools.pop(thread).shutdown()
        raise ChildProcessError(
            "the process that decoded it died twice, as it does with too little memory; "
            "try fewer --jobs, or snpf decode on it alone"
        )

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._is_stopping = True
        if kind is not None:
            for process in multiprocessing.active_children():
                process.terminate()
        self.shutdown(cancel_futures=True)
        for pool in self._pools.values():
            pool.shutdown()


def _start_worker() -> None:
    """The command handles Ctrl-C. If it is killed, its workers go too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    signal.raise_signal(signal.SIGTERM)


@contextmanager
def on_cluster(address: str) -> Iterator[Executor]:
    """dask gives a dead worker's tasks to another."""
    distributed = require("distributed")
    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(
            f"no dask scheduler answers at {address}; start one, and give its tcp://HOST:PORT"
        ) from error
    with client:
        yield client.get_executor(pure=False)

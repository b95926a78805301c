"""Decoding many recordings, on any executor."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, cast

from snpf_dynamax.core.files import PathLike, check_writable
from snpf_dynamax.core.optional import require
from snpf_dynamax.core.printing import describe
from snpf_dynamax.core.progress import progress_bar
from snpf_dynamax.jobs.job import Job, Options, Outputs
from snpf_dynamax.jobs.rows import Row, as_columns, failure, row_of, write_summary
from snpf_dynamax.report.index import write_index

if TYPE_CHECKING:
    import pandas

MAX_RECORDINGS = 10_000
FORMATS = ("npz", "csv", "nc")
_LONGEST_STEM = 40  # characters, which fit a file's name in any script


@dataclass(frozen=True)
class Batch:
    """What ``decode_many`` did.

    Attributes:
        folder: It holds ``summary.csv``, and the files that that names.
        rows: The summary's, in the order given.
        num_reused: How many an earlier run had done.

    Example:
        >>> import pathlib, snpf_dynamax as sd
        >>> batch = sd.Batch(pathlib.Path("out"), [{"recording": "a.nwb", "error": "no file"}], 0)
        >>> batch.errors, batch.to_pandas().recording.tolist()
        ([('a.nwb', 'no file')], ['a.nwb'])
    """

    folder: Path
    rows: list[dict[str, str | float]]
    num_reused: int

    def __repr__(self) -> str:
        counts = {"recordings": len(self.rows), "failed": len(self.errors)}
        return describe("Batch", {"folder": str(self.folder), **counts, "reused": self.num_reused})

    @property
    def errors(self) -> list[tuple[str, str]]:
        """Each recording that failed, and why."""
        return [(str(x["recording"]), str(x["error"])) for x in self.rows if "error" in x]

    def to_pandas(self) -> pandas.DataFrame:
        """Convert the summary to a data frame.

        Returns:
            A row for each recording.
        """
        return require("pandas").DataFrame(as_columns(self.rows)).infer_objects()


def decode_many(
    recordings: Iterable[PathLike | Options] | pandas.DataFrame,
    out: PathLike,
    executor: Executor | None = None,
    *,
    format: str = "npz",
    save_decoder: bool = False,
    plot: bool = False,
    report: bool = False,
    progress: bool = True,
    **options: object,
) -> Batch:
    """Decode many files as ``snpf decode`` would, and write ``summary.csv`` as they finish.

    A file that fails costs only its row. A second call does only what failed or changed.

    Args:
        recordings: Up to 10,000 files. A dict, or a data frame's row, gives one as ``recording``,
            with options of its own.
        out: The folder to write to. Every worker must see it and the files, at the same paths.
        executor: Any of ``concurrent.futures``, or dask's ``client.get_executor()``. By default,
            this process does one at a time.
        format: Of each result: ``"npz"``, ``"csv"`` or ``"nc"``.
        save_decoder, plot, report: Write these for each too. ``index.html`` lists the reports.
        progress: Show a bar.
        **options: Any keyword of ``load_recording`` or ``Decoder``; ``train_fraction``, ``train``,
            ``decode``, ``folds``, ``trials``, ``shuffles``, ``adapt``, ``smooth`` and
            ``keep_posterior``; and ``decoder``, whose settings are used, or a saved one's file.

    Returns:
        The summary.

    Example:
        >>> import tempfile, snpf_dynamax as sd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     len(sd.decode_many(["absent.nwb"], folder, folds=5).errors)
        1
    """
    if format not in FORMATS:
        raise ValueError(f"format is {format!r}; give one of {FORMATS}")
    jobs = [Job.from_options(options | own) for own in _as_options(recordings)]
    for needed in ["plotly"] * report + ["xarray"] * (format == "nc"):
        require(needed)
    folder = Path(out).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    summary = check_writable(folder / "summary.csv")
    suffixes = f".{format}", save_decoder and ".decoder.npz", plot and ".png", report and ".html"
    tasks = [
        (_from_anywhere(job), Outputs(*(folder / (name + x) if x else None for x in suffixes)))
        for job, name in zip(jobs, _names(jobs), strict=True)
    ]
    rows: dict[int, Row] = {}
    num_reused = 0
    with progress_bar(len(jobs), "Decoding", progress, "recording") as bar:
        for finished in _as_they_finish(tasks, executor):
            for number, (row, is_new) in finished.items():
                rows[number] = {"recording": str(jobs[number].recording), **row}
                if (page := tasks[number][1].report) and "error" not in row:
                    rows[number]["report"] = page.name
                num_reused += not is_new
            in_order = [rows[number] for number in sorted(rows)]
            write_summary(summary, in_order)
            if report:
                write_index(folder / "index.html", as_columns(in_order))
            bar.update(len(finished))
    return Batch(folder, [rows[number] for number in sorted(rows)], num_reused)


def _as_options(recordings: Iterable[PathLike | Options] | pandas.DataFrame) -> list[dict]:
    if isinstance(recordings, str | os.PathLike):
        recordings = [recordings]
    if hasattr(recordings, "to_dict"):
        table = cast("pandas.DataFrame", recordings).convert_dtypes()
        recordings = [row.dropna().to_dict() for _, row in table.astype(object).iterrows()]
    listed = list(islice(recordings, MAX_RECORDINGS + 1))
    if not 0 < len(listed) <= MAX_RECORDINGS:
        raise ValueError(f"give 1 to {MAX_RECORDINGS:,} recordings")
    return [dict(x) if isinstance(x, Mapping) else {"recording": x} for x in listed]


def _from_anywhere(job: Job) -> Job:
    """A worker may start in another folder."""
    reading = dict(job.reading)
    for name in ("behaviour", "frame_times"):
        path = reading.get(name)
        if isinstance(path, str | os.PathLike) and (name == "behaviour" or os.path.exists(path)):
            reading[name] = Path(path).absolute()
    decoder = job.decoder.absolute() if isinstance(job.decoder, Path) else job.decoder
    return replace(job, recording=job.recording.absolute(), reading=reading, decoder=decoder)


def _names(jobs: list[Job]) -> Iterator[str]:
    """The file's own, with a hash of its path. So it stays as others come and go."""
    seen: Counter[str] = Counter()
    for job in jobs:
        stem = re.sub(r"[^\w-]+", "_", job.recording.stem).lstrip("-")[:_LONGEST_STEM]
        path = os.path.abspath(job.recording)
        seen[path] += 1
        repeat = f"-{seen[path]}" if seen[path] > 1 else ""
        yield f"{stem}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}{repeat}"


def _as_they_finish(
    tasks: list[tuple[Job, Outputs]], executor: Executor | None
) -> Iterator[dict[int, tuple[Row, bool]]]:
    if executor is None:
        yield from ({number: row_of(*task)} for number, task in enumerate(tasks))
        return
    waiting: dict[Future, int] = {}
    try:
        for number, task in enumerate(tasks):
            waiting[executor.submit(row_of, *task)] = number
        while waiting:
            done = wait(waiting, return_when=FIRST_COMPLETED).done
            yield {waiting.pop(future): _result(future) for future in done}
    finally:
        for future in waiting:
            future.cancel()


def _result(future: Future) -> tuple[Row, bool]:
    """A worker can die, or its cluster can."""
    try:
        return future.result()
    except Exception as error:
        return failure(error), True

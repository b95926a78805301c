"""Threads, for work that is partly compiled."""

import os
from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 2  # half of a fit is Python's own work, which threads cannot share


def few_threads() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ThreadPoolExecutor(min(_MOST_THREADS, cores or 1))

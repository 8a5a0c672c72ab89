"""How many threads a kernel uses when its caller does not say."""

import operator
import os
from contextvars import ContextVar

default_threads: ContextVar[int | None] = ContextVar("spcore.default_threads", default=None)


def thread_count(threads: int | None = None) -> int:
    """`threads`, else the enclosing fit's setting, else OMP_NUM_THREADS, else the usable cores."""
    if threads is not None:
        if not 1 <= operator.index(threads) <= 4096:
            raise ValueError(f"threads must be between 1 and 4096, not {threads}")
        return threads
    if enclosing := default_threads.get():
        return enclosing
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

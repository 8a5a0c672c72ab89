"""Threads, progress bars, executors and memory limits."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from spcore.backends import load_cholmod
from spcore.threads import default_threads
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Work that ends sooner than this shows no bar.
_BAR_DELAY = 1.0


class _BlasLimit:
    """BLAS has one thread count for the process: the last fit to leave restores the original."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._active: list[int] = []
        self._original: Any = None

    @contextmanager
    def hold(self, threads: int) -> Iterator[None]:
        with self._lock:
            limiter = _thread_pools(len(sys.modules)).limit(limits=threads)
            if not self._active:
                self._original = limiter
            self._active.append(threads)
        try:
            yield
        finally:
            with self._lock:
                self._active.reverse()
                self._active.remove(threads)
                self._active.reverse()
                if self._active:
                    _thread_pools(len(sys.modules)).limit(limits=self._active[-1])
                else:
                    self._original.restore_original_limits()


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    # Finding the pools takes milliseconds, and only an import can add one.
    load_cholmod()
    return ThreadpoolController()


_blas_limit = _BlasLimit()


@contextmanager
def limit_threads(threads: int | None, *, blas: int | None = None) -> Iterator[None]:
    """Cap the kernels and BLAS at `threads`. Pass blas=1 where the kernels use the cores."""
    if threads is not None:
        threads = whole_number("threads", threads)
    token = default_threads.set(threads or default_threads.get())
    try:
        if (limit := blas or threads) is None:
            yield
        else:
            with _blas_limit.hold(limit):
                yield
    finally:
        default_threads.reset(token)


@contextmanager
def progress_bar(
    progress: bool | None, title: str, total: int | None = None, unit: str = "step"
) -> Iterator[Callable[..., object]]:
    """Yields `advance(steps=1)`. None shows a bar for long work in a terminal or notebook."""
    if progress not in (None, True, False):
        raise InputError(f"progress must be True, False or None, not {progress!r}.")
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        yield lambda steps=1: None
        return
    from tqdm import tqdm

    delay = 0.0 if progress else _BAR_DELAY
    with tqdm(desc=title, total=total, unit=f" {unit}", delay=delay, leave=bool(progress)) as bar:
        yield bar.update


def run_tasks(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    executor: Any = None,
    advance: Callable[[], object] = lambda: None,
) -> list[Outcome]:
    """`function` on each task, in order: here, or on a concurrent.futures or Dask executor.

    For an executor both must pickle, and a task carries its own seed.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask Client.")
    futures = [] if executor is None else [executor.submit(function, task) for task in tasks]
    outcomes = []
    try:
        for number, task in enumerate(tasks):
            outcomes.append(futures[number].result() if futures else function(task))
            advance()
    finally:
        for future in futures[len(outcomes) :]:
            future.cancel()
    return outcomes


def require_memory(size: float, what: str, alternative: str) -> None:
    """Refuse at once work that needs `size` bytes and would not fit."""
    if size > (limit := _memory_limit()):
        raise InputError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {alternative}"
        )


def _memory_limit() -> float:
    limit = 16e9
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        with open("/sys/fs/cgroup/memory.max") as container:
            return min(limit, float(container.read()))
    except (OSError, ValueError):
        return limit

"""Feeding an executor a few tasks at a time, so that the whole batch is never in flight."""

import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import lru_cache
from typing import Any

from spmarket.batch.fitting import Fit, describe, run_task
from spmarket.batch.ledger import Ledger
from spmarket.exceptions import InputError, SpmarketError

# Tasks in flight: for each worker; at least; and for an executor that does not tell its size.
_EACH, _LEAST, _UNKNOWN = 3, 8, 256
# Seconds between looks at whether to stop, and at how large a cluster has become.
POLL, _RECOUNT = 0.1, 5.0


def check_executor(executor: Any) -> None:
    if executor is None:
        return
    if not (isinstance(executor, Executor) or _is_client(executor)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    if _is_client(executor) and (executor.asynchronous or executor.status != "running"):
        raise InputError("The Dask Client must be running, and not asynchronous.")


def run_on(executor: Any, ledger: Ledger) -> None:
    """All waiting tasks, on the user's executor, which is left running."""

    @lru_cache(maxsize=1)
    def depth(moment: int) -> int:
        if _is_client(executor):
            return max(_EACH * sum(executor.nthreads().values()), _LEAST)
        return max(_EACH * getattr(executor, "_max_workers", 0) or _UNKNOWN, _LEAST)

    def lost(number: int, error: Exception) -> None:
        # Dask runs a dead worker's tasks again, and gives up on one that outlives several.
        if not isinstance(error, getattr(sys.modules.get("distributed"), "KilledWorker", ())):
            raise SpmarketError(
                f"The executor failed ({describe(error)}). With checkpoint=, the same call goes on "
                "from the fits that are finished."
            ) from error
        failure = Fit(error="Its workers kept dying, perhaps for lack of memory.", final=False)
        ledger.finish(number, [failure] * len(ledger.plan.fits(number)))

    pool = executor.get_executor(pure=False) if _is_client(executor) else executor
    feed(pool, ledger, lambda: depth(int(time.monotonic() / _RECOUNT)), lost)


def feed(
    executor: Executor,
    ledger: Ledger,
    depth: Callable[[], int],
    lost: Callable[[int, Exception], None],
) -> None:
    """Keep `depth()` tasks in flight. `lost` is told of each that the executor could not run."""
    flying: dict[Future[list[Fit]], int] = {}
    try:
        while not ledger.stopped.is_set():
            while len(flying) < depth() and (taken := ledger.take()):
                try:
                    flying[executor.submit(run_task, taken[1])] = taken[0]
                except Exception as error:
                    lost(taken[0], error)
            if not flying:
                return
            wait(flying, POLL, FIRST_COMPLETED)
            for future in [future for future in flying if future.done()]:
                number = flying.pop(future)
                try:
                    fits = future.result()
                except Exception as error:
                    lost(number, error)
                else:
                    ledger.finish(number, fits)
    finally:
        if not ledger.stopped.is_set():  # whoever stopped the work ends the executor too
            for future in flying:
                future.cancel()


def _is_client(executor: Any) -> bool:
    return isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ()))

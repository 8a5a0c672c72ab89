"""A batch on this machine's cores.

This process starts fitting at once. If work is left after a moment, a thread starts worker
processes for the other cores, and feeds them once they are ready; so a small batch never waits for
them. They are loky's, which do not import the user's script: it needs no __main__ guard.
"""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

from spcore.threads import thread_count
from spmarket.batch.executors import POLL, feed
from spmarket.batch.fitting import describe, run_task
from spmarket.batch.ledger import Ledger
from spmarket.exceptions import WorkerWarning
from spmarket.remarks import warn
from spmarket.sharing import Store

# Seconds of work before other processes are started.
_PATIENCE = 1.0
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


def run_here(ledger: Ledger, cores: int | None) -> None:
    store, idle = Store(), threading.Event()

    def work() -> None:
        while taken := ledger.take():
            ledger.finish(taken[0], run_task(taken[1], store))

    with ThreadPoolExecutor(1, "spmarket-batch") as thread:
        try:
            helping = thread.submit(_help, ledger, cores, idle)
            work()
            idle.set()
            troubles = helping.result()
            work()  # whatever a dead worker left
        finally:
            ledger.stopped.set()
            idle.set()
    if troubles:
        warn(
            WorkerWarning,
            "A worker process failed, so the batch went on with fewer; no result is affected. If "
            f"memory is short, pass a smaller threads=. The cause: {troubles[0]}",
        )


def _help(ledger: Ledger, cores: int | None, idle: threading.Event) -> list[str]:
    """Share the work with other processes: half as many after each failure. Returns the causes."""
    each, troubles = ledger.plan.job.threads, []
    alone = thread_count(cores) < 2 * each or multiprocessing.current_process().daemon
    if alone or idle.wait(_PATIENCE):
        return []
    try:
        import loky

        cores = cores or min(thread_count(), loky.cpu_count())  # which knows a container's quota
        workers = cores // each - 1
        while (workers := min(workers, ledger.waiting)) > 0:
            if (error := _run_pool(ledger, workers, idle)) is None:
                break
            troubles.append(describe(error).splitlines()[0])
            workers //= 2
    except BaseException:
        ledger.stopped.set()
        raise
    return troubles


def _run_pool(ledger: Ledger, workers: int, idle: threading.Event) -> Exception | None:
    import loky

    errors: list[Exception] = []

    def depth() -> int:
        # A second task hides the trip to a worker, but at the end would keep others idle.
        return 0 if errors else workers * (2 if ledger.waiting > 3 * workers else 1)

    def lost(number: int, error: Exception) -> None:
        errors.append(error)
        ledger.give_back(number)

    limits = dict.fromkeys(_THREAD_VARIABLES, str(ledger.plan.job.threads))
    pool = None
    try:
        try:
            pool = loky.ProcessPoolExecutor(
                workers, initializer=_start_worker, initargs=(os.getpid(),), env=limits
            )
            ready = pool.submit(os.getpid)
            while not wait([ready], POLL).done:
                if idle.is_set():
                    return None
            ready.result()
        except (OSError, RuntimeError) as error:  # no processes here, or none that can start
            return error
        feed(pool, ledger, depth, lost)
    finally:
        if pool is not None:
            pool.shutdown(kill_workers=True)
    return errors[0] if errors else None


def _start_worker(parent: int) -> None:
    """Ctrl-C is the parent's to handle; and a parent that was killed leaves no worker behind."""
    import psutil

    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        # Windows goes on reporting a parent that has ended, and starts Python through a launcher.
        while psutil.pid_exists(parent) if os.name == "nt" else os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

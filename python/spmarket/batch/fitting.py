"""What a worker does with a task. The same code runs here, in a pool and on a cluster."""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from spmarket.batch.job import Job
from spmarket.batch.plan import Piece, Task
from spmarket.exceptions import DroppedRowsWarning, InputError, SpmarketError
from spmarket.intake.periods import on_calendar
from spmarket.intake.sample import count_reasons
from spmarket.model import Model
from spmarket.remarks import collect_warnings
from spmarket.runtime import limit_threads
from spmarket.sharing import Store, sharing

_worker = threading.local()


@dataclass(frozen=True)
class Fit:
    """All that is kept of a fit. `notes` say why a parameter has no standard error, and `warnings`
    holds the first of each class, by the class's name. A failure that is not `final` came from the
    machine and not from the data, so another run may do better."""

    names: list[str] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    std_errors: list[float] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    converged: bool = False
    error: str | None = None
    final: bool = True


def run_task(task: Task, store: Store | None = None) -> list[Fit]:
    """Without a `store`, the thread's own is used, which lasts until it gets another batch."""
    job = task.job
    if store is None:
        if getattr(_worker, "token", None) != job.token:
            _worker.token, _worker.store = job.token, Store()
        store = _worker.store
    with limit_threads(job.threads), sharing(store):
        return [fit for piece in task.pieces for fit in _fit_piece(job, piece)]


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _fit_piece(job: Job, piece: Piece) -> Iterator[Fit]:
    if piece.error is not None:
        yield Fit(error=piece.error)
    elif piece.calendar is None:
        yield _attempt(job, partial(job.build, piece.rows))
    else:
        with on_calendar(piece.calendar):
            whole = None
            if job.model._cuts_windows and len(piece.starts) > 1:
                # A fault in one period must fail only the windows that hold it.
                with suppress(Exception), collect_warnings():
                    whole = job.build(piece.rows)
            fits = [_attempt(job, partial(_window, job, piece, whole, s)) for s in piece.starts]
        yield from fits


def _window(job: Job, piece: Piece, whole: Model | None, start: int) -> Model:
    assert job.window is not None and piece.calendar is not None and piece.period is not None
    tick = piece.calendar.origin + start * piece.calendar.step
    if whole is not None and (cut := whole._window_at(tick, job.window)) is not None:
        return cut
    rows = np.flatnonzero((piece.period >= start) & (piece.period < start + job.window))
    if len(rows) == 0:
        raise InputError("The data has no rows in this window.")
    return job.build(piece.rows.take(rows))


def _attempt(job: Job, build: Callable[[], Model]) -> Fit:
    try:
        with collect_warnings() as given:
            result = build().fit(**job.options, threads=job.threads, progress=False)
    except SpmarketError as error:
        return Fit(error=str(error))
    except Exception as error:
        return Fit(error=describe(error), final=not isinstance(error, MemoryError | OSError))
    warnings = {category.__name__: text for category, text in reversed(given)}
    if len(result._dropped):  # a window that was cut from a larger model has not said so
        warnings[DroppedRowsWarning.__name__] = f"Left out: {count_reasons(result._dropped)}."
    estimates = result._estimates
    return Fit(
        estimates.names,
        estimates.values.tolist(),
        np.sqrt(estimates.cov.diagonal()).tolist(),
        dict(estimates.no_error),
        warnings,
        result.converged,
    )

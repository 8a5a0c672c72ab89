"""fit_many: one model, fitted to each group and window of a table."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from spmarket.arguments import whole_number
from spmarket.batch.checkpoint import Checkpoint
from spmarket.batch.executors import check_executor, run_on
from spmarket.batch.job import read_job
from spmarket.batch.ledger import Ledger
from spmarket.batch.local import run_here
from spmarket.batch.plan import Plan
from spmarket.exceptions import InputError
from spmarket.intake.table import as_table
from spmarket.model import Model
from spmarket.runtime import progress_bar


def fit_many(
    model: type[Model],
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    window: int | None = None,
    step: int = 1,
    executor: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    **model_arguments: Any,
) -> pd.DataFrame:
    """`model(formula, rows, **model_arguments).fit(**fit_options)` for the rows of each group of
    `by`, and within it of each `window` of periods, `step` apart.

    Returns a row for each parameter of each fit: the `by` columns, `window_start`, `parameter`,
    `estimate`, `std_error`, `converged`, `error`, and a `note` that says why a standard error is
    missing. A fit that fails has one row, with its `error`.

    The work runs on `threads` of this machine's cores, by default all; or on `executor`, a
    concurrent.futures.Executor or a Dask Client. Neither changes the table. `checkpoint` names a
    file that keeps finished work, from which the same call resumes.
    """
    table = as_table(data)
    job = read_job(model, formula, table, model_arguments, fit_options, window, step)
    check_executor(executor)
    if threads is not None:
        threads = whole_number("threads", threads)
        if executor is not None:
            raise InputError(
                "An executor has its own workers, so leave out threads=. For the threads of each "
                "fit, pass fit_options={'threads': ...}."
            )
    plan = Plan(job, table, by)
    with progress_bar(progress, "Fitting", len(plan.group), "fits") as advance:
        kept = None if checkpoint is None else Checkpoint(checkpoint, plan)
        ledger = Ledger(plan, kept, advance)
        if executor is None:
            run_here(ledger, threads)
        else:
            run_on(executor, ledger)
    return ledger.output.finish()

"""Fitting again: on simulated sales, and along the competition range."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.potential.competition import competition_share
from spcore.potential.fit import NAMES, SMALL, PotentialFit
from spcore.threads import thread_count
from spmarket.arguments import whole_number
from spmarket.potential.estimation import Problem, computing
from spmarket.results.prediction import beside
from spmarket.runtime import progress_bar, run_tasks

_RUNS_PER_TASK = 20


class CompetitionTest(NamedTuple):
    """The likelihood ratio against no competition, and its p-value from `runs` simulations."""

    statistic: float
    p_value: float
    runs: int

    @property
    def p(self) -> float:
        """`p_value`, under the name that the other tests give it."""
        return self.p_value


@dataclass(frozen=True, eq=False)
class _Task:
    problem: Problem
    truth: Mapping[str, float]
    method: str
    seed: int
    runs: range
    threads: int | None


def draw_sales(problem: Problem, truth: Mapping[str, float], seed: int, runs: range) -> Floats:
    """Equation 4.12, a row a run: new sales for the outlets that had them, while all compete."""
    likelihood, n = problem.likelihood, len(problem.y)
    normals = np.array([np.random.default_rng([seed, run]).standard_normal(n) for run in runs])
    reach, shape = truth["competition_range"], truth["competition_shape"]
    share = competition_share(likelihood.points, reach, shape)[:n]
    mean = likelihood.offset + likelihood.x @ problem.coefficients(truth)
    return share * (mean + likelihood.errors(normals, truth))


def _refit(task: _Task) -> list[PotentialFit]:
    problem, likelihood = task.problem, task.problem.likelihood
    with computing(task.threads):
        sales = draw_sales(problem, task.truth, task.seed, task.runs)
        return [likelihood.fit(y, problem.held, method=task.method) for y in sales]


def simulate_and_refit(
    problem: Problem,
    truth: Mapping[str, float],
    method: str,
    *,
    runs: int,
    seed: int,
    executor: Any,
    threads: int | None,
    progress: bool | None,
) -> list[PotentialFit]:
    """Each run has its own random stream, so neither threads nor an executor change the result."""
    runs, seed, n = whole_number("n", runs), whole_number("seed", seed, least=0), len(problem.y)
    small = n <= 2 * SMALL
    size = _RUNS_PER_TASK if n <= SMALL else 1
    inner = 1 if small or executor is not None else threads
    tasks = [
        _Task(problem, truth, method, seed, range(start, min(start + size, runs)), inner)
        for start in range(0, runs, size)
    ]
    with ExitStack() as stack:
        stack.enter_context(computing(threads))
        advance = stack.enter_context(progress_bar(progress, "Refitting", runs, "refits"))
        if executor is None and small and thread_count() > 1:
            executor = stack.enter_context(ThreadPoolExecutor(thread_count()))
        sizes = (len(task.runs) for task in tasks)
        parts = run_tasks(_refit, tasks, executor, lambda: advance(next(sizes)))
    return [fit for part in parts for fit in part]


def likelihood_ratio(fit: PotentialFit) -> float:
    assert fit.loglik_without is not None
    return max(2 * (fit.loglik - fit.loglik_without), 0.0)


def profile_fits(
    problem: Problem,
    ranges: Sequence[float],
    start: Mapping[str, float],
    *,
    exact: bool,
    progress: bool | None,
) -> list[PotentialFit]:
    """The best fit at each range. Unless `exact`, a rough climb from the estimates at `start`."""
    fits = []
    with progress_bar(progress, "Profiling", len(ranges), "fits") as advance:
        for reach in ranges:
            held = problem.held | {"competition_range": reach}
            fits.append(
                problem.likelihood.fit(
                    problem.y, held, start=None if exact else start, rough=not exact
                )
            )
            advance()
    return fits


def tabulate(problem: Problem, fits: Sequence[PotentialFit]) -> pd.DataFrame:
    """A row for each fit: its parameters, its likelihood, and the bounds that it met."""
    frame = pd.DataFrame(map(problem.values, fits), columns=[*problem.terms, *NAMES])
    notes = [[f"{name} on its {end} bound" for name, end in fit.at_bound.items()] for fit in fits]
    columns = {
        "loglik": [fit.loglik for fit in fits],
        "converged": [fit.converged for fit in fits],
        "at_bound": ["competition_range" in fit.at_bound for fit in fits],
        "note": list(map("; ".join, notes)),
    }
    return beside(frame, columns)

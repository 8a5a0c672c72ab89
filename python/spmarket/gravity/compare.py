"""Likelihood ratios: among the four kinds of dependence, and for each coefficient."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from spcore.arrays import Floats
from spcore.gls import Regression
from spcore.gravity.strength import Objective, fit_strength
from spmarket.gravity.estimation import IMPLIED, Problem, solve
from spmarket.gravity.inference import dependence_parameters
from spmarket.runtime import limit_threads, progress_bar, run_tasks

_STRENGTH = ("lambda", "customer_weight")


def compare_kinds(
    problem: Problem, bootstrap: int, seed: int, executor: Any, progress: bool | None
) -> pd.DataFrame:
    kinds = _kinds(problem)
    with progress_bar(progress, "Comparing", 1 + bootstrap, "samples") as advance:
        tasks = [(problem, None), *((problem, (seed, run)) for run in range(bootstrap))]
        loglik, *resampled = run_tasks(_logliks, tasks, executor, advance)
    table = pd.DataFrame({"loglik": loglik}, index=pd.Index(list(kinds), name="dependence"))
    table["parameters"] = [_free_count(kind, restricted) for kind, restricted in kinds.items()]
    table["aic"] = 2 * table["parameters"] - 2 * table["loglik"]
    for suffix, row, sign in (("", 0, 1), ("_both", -1, -1)):
        ratio = np.maximum(2 * sign * (loglik - loglik[row]), 0.0)
        freedom = np.abs(table["parameters"] - table["parameters"].iloc[row])
        table[f"lr{suffix}"], table[f"p{suffix}_approximate"] = (
            ratio,
            chdtrc(np.maximum(freedom, 1), ratio),
        )
    if "both" not in kinds:
        table = table.drop(columns=["lr_both", "p_both_approximate"])
    if bootstrap:
        gains = np.array(resampled) - np.array(resampled)[:, :1]
        table["p_bootstrap"] = (1 + (gains >= loglik - loglik[0] - 1e-7).sum(axis=0)) / (
            1 + bootstrap
        )
    return table


def _kinds(problem: Problem) -> dict[str, Problem]:
    held = {name: value for name, value in problem.held.items() if name not in _STRENGTH}
    kinds = list(IMPLIED) if problem.market.stores > 1 else ["none", "customers"]
    return {kind: replace(problem, held=held | IMPLIED[kind]) for kind in kinds}


def _free_count(kind: str, problem: Problem) -> int:
    others = [parameter.name for parameter in dependence_parameters(kind, problem.market.rows)]
    return sum(name not in problem.held for name in (*problem.names, *others))


def _logliks(task: tuple[Problem, tuple[int, int] | None]) -> Floats:
    """Each kind's likelihood: on the data or, given a seed, on a sample with no dependence."""
    problem, seed = task
    with limit_threads(None, blas=1):
        if seed is not None:
            null = solve(_kinds(problem)["none"])
            beta = dict(zip(null.profile.names, null.gls.coefficients, strict=True)) | dict(
                problem.held
            )
            noise = np.random.default_rng(seed).normal(
                0, null.profile.sigma(null.gls.sse), len(problem.y)
            )
            problem = replace(problem, y=problem.x @ [beta[name] for name in problem.names] + noise)
        return np.array([solve(restricted).loglik for restricted in _kinds(problem).values()])


def signed_root_deviances(problem: Problem) -> dict[str, float]:
    """For a problem that holds neighbors and decay. The rest is fitted again without each term."""
    solution = solve(problem)
    profile, fit, strength = solution.profile, solution.best.fit, problem.strength
    triangle = profile.regression.triangle

    def best(regression: Regression, blocks: Floats) -> float:
        return fit_strength(
            fit.surface, blocks, Objective(regression, profile.loglik), strength
        ).loglik

    full, roots = best(profile.regression, fit.blocks), {}
    for place, name in enumerate(profile.names):
        # [X y] = basis @ triangle, so leaving out a term only turns the basis.
        without = Regression(np.delete(triangle[:, :-1], place, axis=1), triangle[:, -1])
        loss = full - best(without, without.basis.T @ fit.blocks @ without.basis)
        roots[name] = float(np.sign(solution.gls.coefficients[place]) * np.sqrt(2 * max(loss, 0.0)))
    if strength.lam is None:
        independent = float(profile.loglik(profile.regression.sse(fit.blocks[0, 0])))
        roots["lambda"] = float(np.sqrt(2 * max(solution.loglik - independent, 0.0)))
    return roots

"""The Markov chains of the market kriging model, on plain arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spcore import _kriging
from spcore.arrays import Floats, Ints
from spcore.kriging.covariance import TABLE_PANELS, TABLE_REACH, TABLE_TERMS
from spcore.kriging.field import Layout
from spcore.threads import thread_count

# The highest frequency times extent that the compiled Bessel features take.
MOST_PHASE = 2000.0


class Prior(NamedTuple):
    """A normal cut to [lower, upper], and where chains start. sd = 0 holds it at `mean`."""

    mean: float
    sd: float = 0.0
    lower: float = 0.0
    upper: float = 0.0
    start: float = 0.0


class Equation(NamedTuple):
    """A markets x periods `response`, NaN where missing.

    `covariates` has a markets x columns matrix for the mean of each field, the intercepts' first.
    `regressors` stacks a finite panel for each further field, and then for each control. Without
    fields, each market has a free level. `priors` are for the shocks' theta, rho, each field's
    theta, each field's mean coefficients, and the controls.
    """

    response: Floats
    regressors: Floats
    covariates: Sequence[Floats]
    priors: Sequence[Prior]


class Plan(NamedTuple):
    warmup: int
    draws: int
    kept: int  # states of each chain

    @property
    def kept_draws(self) -> Ints:
        return np.arange(1, self.kept + 1) * self.draws // max(self.kept, 1) - 1


class Chains(NamedTuple):
    """`draws` is chains x draws x priors. `states` is chains x kept x (each field's markets, then
    the response's missing cells, market by market)."""

    draws: Floats
    states: Floats


def covariance_rank(retailers: int, phase: float | None) -> int:
    """The rank of a covariance without its diagonal; `phase` is frequency times extent."""
    return retailers + (0 if phase is None else _kriging.bessel_rank(phase))


def sampler_bytes(layout: Layout, periods: int, columns: int, chains: int) -> float:
    """Roughly the memory that `chains` running at once need, for that many columns of X."""
    n, retailers = len(layout), 0 if layout.retailers is None else layout.retailers.size
    panels = (columns + 6) * n * periods * (chains + 1)
    if layout.low_rank:
        return 8.0 * (panels + chains * (2 * columns + 7) * (retailers + 100) ** 2)
    table = TABLE_PANELS * TABLE_TERMS * n * n / 2 if retailers else 0
    return 8.0 * (panels + table + chains * (2 * columns**2 + columns + 7) * n * n)


def compile_space(layout: Layout) -> _kriging.Space:
    (points, hosts), retailers = layout.sites, layout.retailers
    if not layout.low_rank:
        entries = len(layout) * (len(layout) + 1) // 2
        table = np.empty((0, 1, entries)) if retailers is None else retailers.table(hosts)
        return _kriging.Space.dense(points, layout.kernel, table, TABLE_REACH)
    if retailers is None:
        shares, influence = sparse.csr_array((len(layout), 0)), np.empty((0, 0))
    else:
        shares, influence = retailers.shares[:, hosts].T.sorted_indices(), retailers.influence
    return _kriging.Space.factored(points, layout.kernel, shares, influence)


def sample_equation(
    space: _kriging.Space,
    equation: Equation,
    plan: Plan,
    seeds: Ints,
    progress: Callable[[int], object] | None = None,
    threads: int | None = None,
) -> Chains:
    """One chain for each seed. `progress` is told of finished sweeps."""
    response, observed = equation.response, ~np.isnan(equation.response)
    filled = np.where(observed, response, np.nanmean(response, axis=1, keepdims=True))
    covariates = np.vstack([np.empty((0, len(response))), *(z.T for z in equation.covariates)])
    start = np.cumsum([0, *(z.shape[1] for z in equation.covariates)])
    return Chains(
        *_kriging.sample(
            space,
            filled,
            observed,
            equation.regressors,
            covariates,
            start,
            np.array(equation.priors, dtype=float),
            plan.warmup,
            plan.draws,
            plan.kept,
            seeds,
            thread_count(threads),
            progress,
        )
    )

"""Running the chains of all equations, and what is kept of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.kriging.field import Layout
from spcore.kriging.sampler import (
    Chains,
    Equation,
    Plan,
    Prior,
    compile_space,
    covariance_rank,
    sample_equation,
    sampler_bytes,
)
from spcore.threads import thread_count
from spmarket.exceptions import InputError
from spmarket.kriging.panel import SHOCK, Grid, shock_field
from spmarket.kriging.priors import rho_name, theta_names
from spmarket.runtime import limit_threads, require_memory, run_tasks
from spmarket.storable import storable

# Whole states are kept for prediction: as many as fit in _STATE_NUMBERS, within these limits.
_LEAST_STATES, _MOST_STATES, _STATE_NUMBERS = 100, 1000, 4_000_000


class State(NamedTuple):
    """One draw of everything: `fields` is fields x markets, and the panels have no gaps."""

    values: dict[str, float]
    fields: Floats
    response: Floats
    regressors: Floats


@storable("kriging.posterior")
@dataclass(frozen=True, eq=False)
class Posterior:
    """`draws` maps each parameter to its chains x draws.

    At the draws numbered `kept`, chain after chain, `fields` holds the markets' intercepts and
    slopes (states x fields x markets), and `filled` the missing cells of the response and of each
    regressor (states x equations x cells, market by market).
    """

    draws: dict[str, Floats]
    kept: Ints
    fields: Floats
    filled: Floats
    warmup: int
    low_rank: bool

    def means(self) -> dict[str, float]:
        # A mean of equal numbers may round, and a fixed value must stay as given.
        return {
            name: float(draws[0, 0] + (draws - draws[0, 0]).mean())
            for name, draws in self.draws.items()
        }

    def at_states(self, name: str) -> Floats:
        return self.draws[name][:, self.kept].ravel()

    def states(self, grid: Grid, most: int) -> Iterator[State]:
        """Up to `most` states, evenly spread."""
        values = {name: self.at_states(name) for name in self.draws}
        count, missing = len(self.fields), ~grid.observed
        for number in np.arange(min(most, count)) * count // min(most, count):
            panels = np.concatenate([grid.response[None], grid.regressors])
            panels[:, missing] = self.filled[number]
            own = {name: float(column[number]) for name, column in values.items()}
            yield State(own, self.fields[number], panels[0], panels[1:])


def make_layout(grid: Grid, low_rank: bool) -> Layout:
    panel = grid.panel
    used = any("retailer" in names for names in panel.components.values())
    structure = panel.retailers._structure if used and panel.retailers is not None else None
    return Layout(grid.sites, panel.kernel, structure, low_rank)


def has_low_rank(grid: Grid, priors: Mapping[str, Prior]) -> bool:
    """Whether every covariance that the priors allow is diagonal plus a rank below its size."""
    scales = [theta_names(grid.panel, field)[1] for field in grid.panel.components]
    phases = [priors[name].upper * grid.sites.extent for name in scales if name]
    if phases and grid.panel.kernel != "bessel":
        return False
    retailers = make_layout(grid, True).retailers
    rank = covariance_rank(retailers.size if retailers else 0, max(phases, default=None))
    return rank < len(grid.response)


def count_states(grid: Grid, chains: int, draws: int) -> int:
    """How many states of each chain to keep."""
    numbers = (1 + len(grid.terms)) * (len(grid.response) + int((~grid.observed).sum()))
    states = int(np.clip(_STATE_NUMBERS // numbers, _LEAST_STATES, _MOST_STATES))
    return min(draws, -(-states // chains))


def draw_posterior(
    grid: Grid,
    priors: Mapping[str, Prior],
    plan: Plan,
    chains: int,
    seed: Sequence[int],
    executor: Any = None,
    advance: Callable[[int], object] | None = None,
) -> Posterior:
    """The equations share no unknown, so each has chains of its own."""
    layout = make_layout(grid, has_low_rank(grid, priors))
    stored = (1 + len(grid.terms)) * plan.kept * (len(layout) + int((~grid.observed).sum()))
    require_memory(
        sampler_bytes(
            layout, grid.response.shape[1], len(grid.columns), min(chains, thread_count())
        )
        + 24.0 * chains * (plan.draws * len(priors) + stored),
        f"Sampling {len(layout):,} markets {'' if layout.low_rank else 'with dense matrices '}"
        f"for {chains * plan.draws:,} draws",
        "Take fewer draws or, for many markets, use kernel='bessel' and fewer retailers than "
        "markets.",
    )
    names, equations = _equations(grid, priors)
    streams = [np.random.SeedSequence(seed, spawn_key=(chain,)) for chain in range(chains)]
    seeds = np.array([s.generate_state(len(equations), np.uint64) for s in streams]).view(np.int64)
    if executor is None:
        runs = _run((layout, equations, plan, seeds), advance)
    else:
        sweeps = len(equations) * (plan.warmup + plan.draws)
        tasks = [(layout, equations, plan, row[None]) for row in seeds]
        apart = run_tasks(_run, tasks, executor, lambda: advance and advance(sweeps))
        runs = [
            Chains(*map(np.concatenate, zip(*parts, strict=True)))
            for parts in zip(*apart, strict=True)
        ]

    draws = {
        name: np.ascontiguousarray(run.draws[:, :, place])
        for own, run in zip(names, runs, strict=True)
        for place, name in enumerate(own)
        if name
    }
    states = [run.states.reshape(chains * plan.kept, run.states.shape[2]) for run in runs]
    shape = len(grid.covariates), len(layout)
    fields, states[0] = np.split(states[0], [shape[0] * shape[1]], axis=1)
    return Posterior(
        {name: draws[name] for name in priors},
        plan.kept_draws,
        fields.reshape(len(fields), *shape).copy(),
        np.stack(states, axis=1),
        plan.warmup,
        layout.low_rank,
    )


def _equations(
    grid: Grid, priors: Mapping[str, Prior]
) -> tuple[list[list[str | None]], list[Equation]]:
    """The response's equation and then each regressor's, with the names of their parameters."""
    panel = grid.panel
    demand = [*theta_names(panel, SHOCK), rho_name(None)]
    demand += [name for field in grid.covariates for name in theta_names(panel, field)]
    demand += [name for names, _ in grid.covariates.values() for name in names]
    names = [[*demand, *panel.controls]]
    names += [[*theta_names(panel, shock_field(term)), rho_name(term)] for term in grid.terms]
    tables = [[priors[name] if name else Prior(0.0) for name in own] for own in names]
    covariates = [z for _, z in grid.covariates.values()]
    equations = [Equation(grid.response, grid.columns[1:], covariates, tables[0])]
    for series, table in zip(grid.regressors, tables[1:], strict=True):
        equations.append(Equation(series, grid.columns[:0], [], table))
    return names, equations


def _run(
    task: tuple[Layout, list[Equation], Plan, Ints],
    advance: Callable[[int], object] | None = None,
) -> list[Chains]:
    layout, equations, plan, seeds = task
    with limit_threads(None, blas=1):
        space = compile_space(layout)
        try:
            return [
                sample_equation(space, equation, plan, own, advance)
                for equation, own in zip(equations, seeds.T, strict=True)
            ]
        except ValueError as error:
            if "singular" not in str(error):
                raise
            raise InputError(
                f"The sampler stopped: {error}. A sigma_independent in fixed= or priors= may be "
                "too small beside the other components, or a prior may be on the wrong scale."
            ) from None

"""Maximum likelihood for the gravity model, on arrays in the market's order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spcore.arrays import Floats
from spcore.gls import GlsSolution, combine_gram
from spcore.gravity.dependence import Dependence, Market
from spcore.gravity.logdet import ExactSurface, LogdetSurface, SeriesSurface, exact_seconds
from spcore.gravity.search import Candidate, NeighborSearch, search_neighbors
from spcore.gravity.strength import Objective, Strength, StrengthFit, filter_terms, fit_strength
from spcore.series import SeriesEstimate
from spmarket.gravity.layout import Layout
from spmarket.intake.design import Design
from spmarket.results.profile import GaussianProfile

# Under "auto", the cost of one exact value up to which it serves a whole search, and a last fit.
_EXACT_SEARCH, _EXACT_FINISH = 0.4, 4.0
# The eigenvalues of this many stores cost about as much as the first.
_FEW_STORES = 600

# What each kind of dependence holds.
IMPLIED: dict[str, dict[str, float]] = {
    "none": {"lambda": 0.0},
    "stores": {"customer_weight": 0.0},
    "customers": {"customer_weight": 1.0},
    "both": {},
}


@dataclass(frozen=True)
class Problem:
    """`held` has the user's fixed values and the implied ones; `logdet` is the method asked for."""

    market: Market
    x: Floats
    y: Floats
    names: tuple[str, ...]
    held: Mapping[str, float]
    logdet: str
    seed: int

    @classmethod
    def of(
        cls, design: Design, layout: Layout, held: Mapping[str, float], logdet: str, seed: int
    ) -> "Problem":
        order = layout.order
        return cls(
            layout.market, design.x[order], design.y[order], design.names, held, logdet, seed
        )

    @property
    def uses_customers(self) -> bool:
        return self.held.get("lambda") != 0 and self.held.get("customer_weight") != 0

    @property
    def strength(self) -> Strength:
        lam, w = self.held.get("lambda"), self.held.get("customer_weight")
        return Strength(lam, 1.0 if lam == 0 and w is None else w)

    @property
    def is_cheap(self) -> bool:
        """Whether exact values are quick enough to take many of them."""
        if not self.uses_customers:
            return self.market.stores <= _FEW_STORES
        return exact_seconds(self.market, self.strength.w != 1) <= _EXACT_SEARCH

    def is_exact(self, budget: float = _EXACT_FINISH) -> bool:
        if self.logdet == "auto" and self.uses_customers:
            return exact_seconds(self.market, self.strength.w != 1) <= budget
        return self.logdet == "exact" or not self.uses_customers

    def surface(
        self, dependence: Dependence, exact: bool, step: Callable[[], object]
    ) -> LogdetSurface:
        if exact:
            return ExactSurface(dependence, self.strength.w != 1 and self.strength.lam != 0, step)
        return SeriesSurface(dependence, self.strength.w, self.seed, step)


class Solution(NamedTuple):
    """`search` is None when neighbors and decay were not searched."""

    profile: GaussianProfile
    best: Candidate
    search: NeighborSearch | None
    gls: GlsSolution
    logdet: SeriesEstimate
    loglik: float


def solve(problem: Problem, step: Callable[[], object] = lambda: None) -> Solution:
    market, held, strength = problem.market, problem.held, problem.strength
    profile = GaussianProfile(problem.x, problem.y, problem.names, held)
    objective = Objective(profile.regression, profile.loglik)
    neighbors = int(held["neighbors"]) if "neighbors" in held else None
    decay, search, best = held.get("decay"), None, None
    if problem.uses_customers and (neighbors is None or decay is None):
        exact = problem.is_exact(_EXACT_SEARCH)
        search = search_neighbors(
            market, objective, strength, lambda d: problem.surface(d, exact, step), neighbors, decay
        )
        neighbors, decay, _ = search.best
        best = search.best if exact == problem.is_exact() else None
    if best is None:
        neighbors, decay = neighbors or 1, 1.0 if decay is None else decay
        dependence = market.dependence(neighbors if problem.uses_customers else 0, decay)
        surface = problem.surface(dependence, problem.is_exact(), step)
        blocks = dependence.lag_gram(profile.basis)
        if strength.size:
            fit = fit_strength(surface, blocks, objective, strength)
        else:
            lam, w = map(float, strength.values(np.zeros(0)))
            fit = StrengthFit(np.zeros(0), lam, w, np.nan, True, surface, blocks)
        best = Candidate(neighbors, decay, fit)
    gls = profile.regression.solve(gram_at(best.fit))
    logdet = best.fit.surface.at(best.fit.lam, best.fit.w)
    return Solution(
        profile, best, search, gls, logdet, float(profile.loglik(gls.sse)) + logdet.value
    )


def gram_at(fit: StrengthFit) -> Floats:
    return combine_gram(fit.blocks, filter_terms(np.array(fit.lam), np.array(fit.w)))

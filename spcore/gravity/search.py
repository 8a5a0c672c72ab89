"""The search over neighbors and decay: as good as the paper's grid, from a few dozen determinants.

Each candidate's sum of squares is exact and cheap; only its log-determinant is costly. That is
guessed from the best candidate so far, with an allowance that grows with the distance between
their C's. A candidate is dropped once even its allowance cannot make it the best.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.gravity.dependence import Dependence, Market, rank_weights
from spcore.gravity.logdet import LogdetSurface, walk_guess
from spcore.gravity.ranks import RankSums
from spcore.gravity.screen import screen, tabulate
from spcore.gravity.strength import Objective, Strength, StrengthFit, fit_strength
from spcore.optimize import maximize
from spcore.surface import Nodes

MOST_NEIGHBORS = 36
_DECAY_STEP = 0.01
# Likelihoods closer than this are equal.
_TIE = 1e-7


class Candidate(NamedTuple):
    neighbors: int
    decay: float
    fit: StrengthFit


class NeighborSearch(NamedTuple):
    """`spread` is how far the worst candidate falls below the best. `nearby` are fits at three
    close decays around the estimate, when that is free and inside its range."""

    best: Candidate
    spread: float
    nearby: list[Candidate]


def search_neighbors(
    market: Market,
    objective: Objective,
    strength: Strength,
    surface_of: Callable[[Dependence], LogdetSurface],
    neighbors: int | None,
    decay: float | None,
) -> NeighborSearch:
    """Search whichever of `neighbors` and `decay` is None."""
    most = neighbors or min(MOST_NEIGHBORS, market.rows - 1)
    counts = [neighbors] if neighbors else range(1, most + 1)
    decays = np.linspace(1, 0, round(1 / _DECAY_STEP) + 1) if decay is None else [decay]
    grid = [(m, float(rho)) for m in counts for rho in decays]
    # The nearest row alone is listed once; ties go to fewer neighbours, then to slower decay.
    alone = [pair for pair in grid if pair[0] == 1 or pair[1] == 0][:1]
    grid = alone + [(m, rho) for m, rho in grid if m > 1 and rho > 0]
    search = _Search(market, objective, strength, surface_of, most)
    best, spread = search.best_of(grid)
    if decay is not None or best.neighbors == 1 or spread < _TIE:
        return NeighborSearch(best, spread, [])
    best, nearby = search.polish(best)
    return NeighborSearch(best, spread, nearby)


class _Ceilings:
    """The most that each candidate's likelihood can be: base + slope * reach.

    `slope` is how fast the guess's error, as a share of the log-determinant, can change with the
    distance between two C's. It runs from 0.1 to over 1, highest near lambda = 1, so it starts
    high and is then twice the most seen. When it rises, candidates come back.
    """

    _CAUTIOUS, _LEAST, _MOST, _EVIDENCE = 2.0, 0.2, 5.0, 6

    def __init__(self, count: int, resolution: float) -> None:
        self._resolution = resolution
        self._base, self._reach = np.full(count, np.inf), np.zeros(count)
        self._seen: list[float] = []
        self._tie, self.slope = max(_TIE, resolution / 10), self._CAUTIOUS

    def above(self, loglik: float, which: Any = slice(None)) -> Any:
        return self._base[which] + self.slope * self._reach[which] > loglik + self._tie

    def lower(self, which: Ints, base: Floats, reach: Floats) -> None:
        lower = base - self._base[which] < self.slope * (self._reach[which] - reach)
        self._base[which[lower]], self._reach[which[lower]] = base[lower], reach[lower]

    def settle(self, which: int) -> None:
        self._base[which] = -np.inf

    def learn(self, changes: Floats, reach: Floats) -> None:
        # Over a very short reach, the change is only that of the table's own error.
        if (telling := reach > 1e-3).any():
            self._seen.append(
                float(np.max((np.abs(changes[telling]) - self._resolution) / reach[telling]))
            )
            least = self._LEAST if len(self._seen) >= self._EVIDENCE else self._CAUTIOUS
            self.slope = min(max(least, 2 * max(self._seen)), self._MOST)


class _Search:
    def __init__(
        self,
        market: Market,
        objective: Objective,
        strength: Strength,
        surface_of: Callable[[Dependence], LogdetSurface],
        ranks: int,
    ) -> None:
        self.market, self.objective, self.strength = market, objective, strength
        self.surface_of = surface_of
        self.sums = RankSums(market, objective.regression.basis, ranks)

    def surface(self, neighbors: int, decay: float) -> LogdetSurface:
        return self.surface_of(self.market.dependence(neighbors, decay))

    def fit(
        self,
        neighbors: int,
        decay: float,
        near: Floats | None,
        surface: LogdetSurface | None = None,
    ) -> Candidate:
        surface = surface or self.surface(neighbors, decay)
        blocks = surface.dependence.lag_gram(self.objective.regression.basis)
        fit = fit_strength(surface, blocks, self.objective, self.strength, near)
        return Candidate(neighbors, decay, fit)

    def first_leader(self, omega: Floats) -> int:
        """The best of a sample of the candidates, before any determinant is known."""
        sample = np.arange(0, len(omega), len(omega) // 150 + 1)
        points = np.zeros((len(sample), self.strength.size))

        def stores(lam: Floats, w: Floats) -> Floats:
            return walk_guess(lam * (1 - w) / (1 - lam * w), self.market.store_trace)

        loglik = screen(
            self.sums,
            omega[sample],
            self.objective,
            self.strength,
            stores,
            points,
            explore=True,
        ).loglik
        return int(sample[np.argmax(loglik >= loglik.max() - _TIE)])

    def best_of(self, grid: list[tuple[int, float]]) -> tuple[Candidate, float]:
        omega = rank_weights([m for m, _ in grid], [rho for _, rho in grid], self.sums.ranks)
        leader = self.first_leader(omega)
        best = self.fit(*grid[leader], None)
        ceilings = _Ceilings(len(grid), best.fit.surface.resolution)
        ceilings.settle(leader)
        points, explore = np.tile(best.fit.point, (len(grid), 1)), True
        worst = best.fit.loglik

        while len(live := np.flatnonzero(ceilings.above(best.fit.loglik))):
            # The leader goes last: the others are judged by how they differ from it.
            points[leader], both = best.fit.point, np.append(live, leader)
            weights, correction = omega[both], tabulate(best.fit.surface)
            loglik, points[both], logdet = screen(
                self.sums,
                weights,
                self.objective,
                self.strength,
                correction,
                points[both],
                explore=explore,
            )
            worst, explore = min(worst, float(loglik.min())), False
            # C's part in the log-determinant, which vanishes with a = lambda w.
            a = np.prod(self.strength.values(points[both]), axis=0)
            size = a * np.abs(logdet) - walk_guess(a, self.sums.trace_of_square(weights)) + 1e-12
            from_leader = size * self.sums.distance(weights, weights[-1])
            errors = {-1: best.fit.loglik - loglik[-1]}
            ceilings.lower(both, loglik + errors[-1], from_leader)

            for i in np.argsort(-loglik[:-1], kind="stable"):
                if not ceilings.above(best.fit.loglik, live[i]):
                    continue
                surface = self.surface(*grid[live[i]])
                lam, w = self.strength.values(points[live[i]])
                surface.improve(float(lam), float(w))
                error, known = float(surface(lam, w) - logdet[i]), list(errors)
                reach = size * self.sums.distance(weights, weights[i])
                ceilings.learn(error - np.array([*errors.values()]), reach[known])
                errors[i] = error
                # A wrong slope of the guess misplaces lambda, which costs in second order.
                misplaced = 2 * (ceilings.slope * from_leader) ** 2 / size
                ceilings.lower(both, loglik + error + misplaced, reach)
                if ceilings.above(best.fit.loglik, live[i]):
                    rival = self.fit(*grid[int(live[i])], points[live[i]], surface)
                    ceilings.settle(live[i])
                    if rival.fit.loglik > best.fit.loglik + _TIE:
                        best, leader = rival, live[i]
                        break
        return best, best.fit.loglik - worst

    def polish(self, best: Candidate) -> tuple[Candidate, list[Candidate]]:
        """The best decay between the grid's, for the same number of neighbours."""
        nodes, fits, decay = Nodes(0.0, 1.0, _DECAY_STEP), [best], best.decay
        nodes.add(decay)
        while (node := nodes.wanted(decay)) is not None:
            fits.append(self.fit(best.neighbors, node, best.fit.point))
            nodes.add(node)
            if len(fits) >= 3:
                values = np.array([candidate.fit.loglik for candidate in fits])
                known = np.array(nodes.points)[:, None]
                ends = np.clip([known.min(0) - _DECAY_STEP, known.max(0) + _DECAY_STEP], 0, 1)
                curve = _interpolant(nodes, values)
                decay = float(maximize(curve, known, *ends).point[0])
        if decay != best.decay:
            between = self.fit(best.neighbors, decay, best.fit.point)
            best = between if between.fit.loglik > best.fit.loglik else best
        nearest = sorted(fits, key=lambda candidate: abs(candidate.decay - best.decay))[:3]
        return best, sorted(
            nearest, key=lambda candidate: candidate.decay
        ) if 0 < best.decay < 1 else []


def _interpolant(nodes: Nodes, values: Floats) -> Callable[[Floats], Floats]:
    return lambda points: nodes.weights(points[:, 0]) @ values

"""The search for the maximum of a standardised market response likelihood."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from spcore.arrays import Floats, Ints
from spcore.response.field import MarketField
from spcore.response.likelihood import Cells, Evaluation
from spcore.response.newton import Summit, climb
from spcore.response.start import Starts

# rho and lambda are searched as tanh of a number that reaches this far: to 1e-5 from either end.
_REACH = 6.1
# A standard deviation stops at this share of its starting value.
_FLOOR = 1e-3
# Loadings on the intercepts that are all below this share of the shocks' size are zero.
_NO_INTERCEPTS = 1e-4
# Two summits this close in log-likelihood are one.
_SAME = 1e-4
# How far below the best summit another start may lie, besides the misfit, and still be climbed.
_REACH_OF_STARTS = 12.0


class Restrictions(NamedTuple):
    """`held` is a point that is NaN where free. Where `gamma` is not NaN, a[1:] = gamma a[0].

    `shared` lists the marketing variables whose loading is free. With `pair`, they are two, and
    the first one's sigma is held at 0: loadings and sigmas then form a Cholesky factor.
    """

    held: Floats
    gamma: Floats
    shared: list[int]
    pair: bool


class Search:
    """Free coordinate i moves the point along `axes[:, i]`: by itself, or through tanh."""

    def __init__(
        self, cells: Cells, field: MarketField, rules: Restrictions, lowest_lambda: float
    ) -> None:
        self.likelihood, self.rules = cells.likelihood(field), rules
        self.starts = Starts(cells, field)
        self._field, self._blocks = field, cells.blocks
        blocks, held = self._blocks, rules.held
        self.spatial = bool(held[blocks.a.start] != 0)
        self._still = bool((held[blocks.rho] == 0).all())

        free = np.isnan(held)
        tied = blocks.a.start + 1 + np.flatnonzero(~np.isnan(rules.gamma))
        free[tied] = False
        self.free = np.flatnonzero(free)
        ties = np.eye(len(held))
        ties[tied, blocks.a.start] = rules.gamma[tied - blocks.a.start - 1]
        self.axes, self._origin = ties[:, self.free], ties @ np.where(np.isnan(held), 0.0, held)

        middle, half = np.zeros((2, len(held)))
        half[blocks.rho], upper = 1.0, field.spatial.upper
        middle[-1], half[-1] = (upper + lowest_lambda) / 2, (upper - lowest_lambda) / 2
        self._bent = np.flatnonzero(half[self.free])
        self._middle, self._half = middle[self.free][self._bent], half[self.free][self._bent]

        self._first = self.starts.point(0 if self.spatial else None, self._still)
        lower, shocks = np.where(half > 0, -_REACH, -np.inf), self._first[blocks.sigma]
        lower[blocks.sigma], lower[blocks.sigma_slope] = _FLOOR * shocks, _FLOOR * shocks[0]
        if rules.pair:
            lower[blocks.loading.start + rules.shared[0]] = _FLOOR * shocks[1 + rules.shared[0]]
        self.lower, self.upper = lower[self.free], np.where(half > 0, _REACH, np.inf)[self.free]
        self._damped, self._damping = self._find_damped(int(np.bincount(cells.market).max()))
        self._radius = np.sqrt(len(cells.y)) / 2

    def run(self, advance: Callable[[], object]) -> tuple[Summit["Place"], "Place | None"]:
        """The highest summit; and the one led by the response, if that is lower.

        One set of intercepts cannot carry the lasting differences of every equation, so real data
        often have a peak for each.
        """
        rho, box = self._blocks.rho, (self.lower, self.upper)
        best = first = climb(
            self._visit, self._coordinates(self._first), *box, self._radius, advance
        )
        # Another peak can be higher only by mending what the first leaves unexplained.
        reach = _REACH_OF_STARTS + self.starts.misfit(first.site.point[rho])
        for leader in range(1, rho.stop - rho.start if self.spatial else 0):
            start = self._coordinates(self.starts.point(leader, self._still))
            floor = best.site.value - reach if best.converged else -np.inf
            other = climb(self._visit, start, *box, self._radius, advance, best.site.value, floor)
            if other.site.value > best.site.value + _SAME:
                best = other
        return best, None if best is first else first.site

    def _visit(self, coordinates: Floats) -> "Place":
        return Place(self, coordinates)

    def _coordinates(self, start: Floats) -> Floats:
        if self.rules.shared:
            sigmas, loadings, own, common = self._split
            start = start.copy()
            start[sigmas], start[loadings] = own * start[sigmas], common * start[sigmas]
        coordinates = start[self.free]
        coordinates[self._damped] /= np.sqrt(1 + coordinates[self._damping])
        unit = (coordinates[self._bent] - self._middle) / self._half
        coordinates[self._bent] = np.arctanh(np.clip(unit, -0.9999, 0.9999))
        return coordinates

    def _find_damped(self, depth: int) -> tuple[Ints, Ints]:
        """The coordinates that stand for a shock's size over sqrt(1 + rho); and those of the rho's.

        Two periods leave a ridge towards rho = -1, which is straight on that scale.
        """
        blocks, pairs = self._blocks, []
        place = {index: i for i, index in enumerate(self.free.tolist())}
        for j in range(blocks.rho.stop - blocks.rho.start if depth == 2 else 0):
            rho, shocks = blocks.rho.start + j, [blocks.sigma.start + j]
            shocks += [blocks.loading.start + j - 1] if j else []
            pairs += [(place[i], place[rho]) for i in shocks if i in place and rho in place]
        damped, damping = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return damped, damping

    def has_intercepts(self, point: Floats) -> bool:
        sizes = _NO_INTERCEPTS * self._first[self._blocks.sigma]
        return bool((np.abs(point[self._blocks.a]) > sizes).any())

    @cached_property
    def _split(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Where the shared variables keep sigma and loading, and each one's part of the shock."""
        shared, blocks = np.array(self.rules.shared), self._blocks
        correlation = self.starts.correlation(shared)
        if self.rules.pair:
            common = correlation[0]
        else:
            sizes, axes, _ = lapack.dsyevd(correlation)
            strength = max(sizes[-1] - 1, 0.1) * len(shared) / max(len(shared) - 1, 1)
            common = np.clip(axes[:, -1] * math.copysign(strength**0.5, axes[0, -1]), -0.9, 0.9)
        held = self.rules.held[blocks.loading].copy()
        held[shared] = 0.0
        if held.any():  # the common shock's sign is settled: agree with it
            anchor = int(np.argmax(np.abs(held)))
            agreement = self.starts.correlation(np.append(anchor, shared))[0, 1:] @ common
            common = common * math.copysign(1.0, agreement * held[anchor])
        own = np.sqrt(np.maximum(1 - common**2, 0.0))
        return blocks.sigma.start + 1 + shared, blocks.loading.start + shared, own, common


class Place:
    """The likelihood at some coordinates of a search."""

    def __init__(self, search: Search, coordinates: Floats) -> None:
        self._search, self._tanh = search, np.tanh(coordinates[search._bent])
        moved = coordinates.copy()
        moved[search._bent] = search._middle + search._half * self._tanh
        if len(search._damped):
            moved[search._damped] *= np.sqrt(1 + moved[search._damping])
        self._moved = moved
        self.point: Floats = search._origin + search.axes @ moved
        self._evaluation = Evaluation(search.likelihood, self.point)
        self.value = self._evaluation.loglik
        self._known: tuple[bool, Floats, Floats] | None = None

    def along_axes(self, exact: bool) -> tuple[Floats, Floats]:
        """The gradient and the Hessian in the free parameters themselves."""
        search = self._search
        exact = exact or not search._field.probed
        if self._known is None or self._known[0] < exact:
            gradient, hessian = self._evaluation.derivatives(exact=exact, spatial=search.spatial)
            self._known = exact, gradient @ search.axes, search.axes.T @ hessian @ search.axes
        return self._known[1:]

    def derivatives(self, exact: bool) -> tuple[Floats, Floats]:
        gradient, hessian = self.along_axes(exact)
        if len(self._search._damped):
            gradient, hessian = self._undamp(gradient, hessian)
        bent, rate = self._search._bent, np.ones(len(gradient))
        rate[bent] = self._search._half * (1 - self._tanh**2)
        gradient, hessian = gradient * rate, hessian * (rate * rate[:, None])
        hessian[bent, bent] -= 2 * self._tanh * gradient[bent]
        return gradient, hessian

    def _undamp(self, gradient: Floats, hessian: Floats) -> tuple[Floats, Floats]:
        """The chain rule for shock = coordinate * sqrt(1 + rho)."""
        shocks, rhos = self._search._damped, self._search._damping
        span, size = 1 + self._moved[rhos], self._moved[shocks]
        jacobian, bends = np.eye(len(gradient)), np.zeros_like(hessian)
        jacobian[shocks, shocks], jacobian[shocks, rhos] = np.sqrt(span), size / (2 * span)
        bends[shocks, rhos] = bends[rhos, shocks] = gradient[shocks] / (2 * np.sqrt(span))
        np.add.at(bends, (rhos, rhos), -gradient[shocks] * size / (4 * span**2))
        return gradient @ jacobian, jacobian.T @ hessian @ jacobian + bends

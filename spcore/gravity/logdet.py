"""ln|I - lambda D| for the gravity model: exact by the zone-level identity, or by the series.

Either way one costly step gives a whole curve. A factorisation at a = lambda w serves every
b = lambda (1 - w); a run of the series at w serves every lambda.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spcore.arrays import Floats
from spcore.factor import Factor, Factorizer
from spcore.gravity.dependence import Dependence, Market
from spcore.series import (
    MOST_TERMS,
    Operator,
    Series,
    SeriesEstimate,
    default_tolerance,
    draw_probes,
    matrix_operator,
    sample_series,
)
from spcore.surface import Nodes, planar_logdet

# Searches run over t = -ln(1 - lambda), up to lambda = 1 - 1e-6.
REACH = 13.8
_SOLVE_ENTRIES = 4_000_000


def exact_seconds(market: Market, with_stores: bool) -> float:
    """Roughly what one exact value costs. It is a formula, not a timing, so that the choice of
    method is the same on every machine."""
    zones, stores = market.zones, market.stores * with_stores
    return 4e-8 * zones**1.5 + 4e-6 * zones + 2e-7 * zones * stores + 2e-9 * stores**3


def walk_guess(a: Floats, trace_of_square: Floats | float) -> Floats:
    """A first guess at ln|I - aC| for a row-standardised C, from tr(C^2)."""
    return planar_logdet(a, 1.0) * np.maximum(trace_of_square - 1, 0) + np.log1p(-a) + a


class ZoneSystem:
    """ln|I - aC - bS| through systems of the zones' and the stores' size.

    With d = 1 + a M_zz and T = C between zones, (I - aC)^-1 v = v/d + a E (I - aT)^-1 M E'(v/d), so

        ln|I - aC - bS| = sum (n_z - 1) ln d_z + ln|I - aT| + ln|I - b G K|,  K = R A'(I - aC)^-1 A
    """

    def __init__(self, dependence: Dependence) -> None:
        self.dependence = dependence

    @cached_property
    def _parts(self) -> tuple[Factorizer, Floats, Floats]:
        between = self.dependence.between_zones
        identity = sparse.eye_array(between.shape[0], format="csr")
        factorizer = Factorizer(identity + abs(between), symmetric=False)
        return factorizer, factorizer.align(identity), factorizer.align(between)

    def _factor(self, a: float) -> Factor:
        factorizer, identity, between = self._parts
        return factorizer.factor(identity - a * between)

    def _store_matrix(self, a: float, factor: Factor | None) -> Floats:
        """G K, whose rows sum to 1 / (1 - a). No factor is needed at a = 0."""
        dependence, market = self.dependence, self.dependence.market
        if factor is None:
            return market.store_graph.toarray()
        scaled = sparse.diags_array(1 / (1 + a * dependence.own)) @ market.pairs
        spread, pairs = (dependence.zone_weights @ scaled).T, market.pairs.tocsc()
        inner = np.diag(scaled.sum(axis=0))
        width = max(_SOLVE_ENTRIES // market.zones, 1)
        for first in range(0, market.stores, width):
            block = slice(first, first + width)
            inner[block] += a * (spread @ factor.solve(pairs[:, block].toarray(), transpose=True)).T
        return market.store_weights @ inner

    def curve(self, a: float, with_stores: bool) -> Callable[[Floats], Floats]:
        """The log-determinant as a function of y = b / (1 - a), which lies in [0, 1)."""
        factor = self._factor(a) if a > 0 else None
        customers = float(self.dependence.within_zones(np.array(a))) + (
            factor.logdet if factor else 0
        )
        roots: np.ndarray = np.zeros(0)
        if with_stores:
            roots = np.linalg.eigvals((1 - a) * self._store_matrix(a, factor))
        return lambda y: customers + np.log(np.abs(1 - y[..., None] * roots)).sum(axis=-1)


class LogdetSurface(ABC):
    """The log-determinant over (lambda, w): a guess, corrected along each curve computed so far."""

    nodes: Nodes
    # Differences between two surfaces that are smaller than this mean nothing.
    resolution = 0.0

    def __init__(self, dependence: Dependence, step: Callable[[], object]) -> None:
        self.dependence, self._step = dependence, step
        self._corrections: list[Callable[[Floats], Floats]] = []

    def __call__(self, lam: Floats, w: Floats) -> Floats:
        across, along = self._coordinates(lam, w)
        total = self._guess(lam, w)
        if self._corrections:
            corrections = np.stack([correction(along) for correction in self._corrections], axis=-1)
            total = total + (self.nodes.weights(across) * corrections).sum(axis=-1)
        return total

    def anywhere(self, lam: Floats, w: Floats) -> Floats:
        """The surface, for use far from where it has been computed as well."""
        return self(lam, w)

    def improve(self, lam: float, w: float) -> bool:
        """Compute one more curve if the surface cannot yet be trusted around this point."""
        node = self.nodes.wanted(float(self._coordinates(np.array(lam), np.array(w))[0]))
        if node is not None:
            self._add(node, lam)
        return node is not None

    def _add(self, node: float, lam: float) -> None:
        self._corrections.append(self._correction(node, lam))
        self.nodes.add(node)
        self._step()

    def _guess(self, lam: Floats, w: Floats) -> Floats:
        a, dependence = lam * w, self.dependence
        stores = walk_guess((lam - a) / (1 - a), dependence.market.store_trace)
        return walk_guess(a, dependence.customer_trace) + stores

    @abstractmethod
    def at(self, lam: float, w: float) -> SeriesEstimate:
        """The value computed afresh at one point; when exact, with no error and no terms."""

    @abstractmethod
    def _coordinates(self, lam: Floats, w: Floats) -> tuple[Floats, Floats]:
        """Which curve a point is on, and where along it."""

    @abstractmethod
    def _correction(self, node: float, lam: float) -> Callable[[Floats], Floats]: ...


class ExactSurface(LogdetSurface):
    """`with_stores` is false when w stays at 1."""

    def __init__(
        self, dependence: Dependence, with_stores: bool, step: Callable[[], object] = lambda: None
    ) -> None:
        super().__init__(dependence, step)
        self.nodes = Nodes(0.0, REACH, spacing=0.04)
        self._system, self._with_stores = ZoneSystem(dependence), with_stores

    def improve(self, lam: float, w: float) -> bool:
        if not self.nodes.points:
            self._add(0.0, lam)  # a = 0 needs no factorisation, so it comes free with the first
            if self.dependence.zone_weights.nnz:
                super().improve(lam, w)
            return True
        return self.dependence.zone_weights.nnz > 0 and super().improve(lam, w)

    def at(self, lam: float, w: float) -> SeriesEstimate:
        self._step()
        curve = self._system.curve(lam * w, self._with_stores and lam * (1 - w) > 0)
        return SeriesEstimate(float(curve(np.array(lam * (1 - w) / (1 - lam * w)))), 0.0, 0.0, 0)

    def _coordinates(self, lam: Floats, w: Floats) -> tuple[Floats, Floats]:
        return -np.log1p(-lam * w), lam * (1 - w) / (1 - lam * w)

    def _correction(self, node: float, lam: float) -> Callable[[Floats], Floats]:
        a = -np.expm1(-node)
        curve, guess = self._system.curve(a, self._with_stores), self._guess(a, np.array(1.0))
        return lambda y: curve(y) - guess - walk_guess(y, self.dependence.market.store_trace)


class SeriesSurface(LogdetSurface):
    """All curves share their probes and their length, so the surface is smooth.

    `fixed_weight` is w when it is held, and then one curve is enough.
    """

    # Curves lie evenly in -ln(1 + _MARGIN - w): they change fastest near w = 1.
    _MARGIN = 0.02

    def __init__(
        self,
        dependence: Dependence,
        fixed_weight: float | None,
        seed: int,
        step: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__(dependence, step)
        self._fixed_weight, self._seed = fixed_weight, seed
        self._tolerance = default_tolerance(dependence.market.rows)
        self.resolution, self._least_gap = self._tolerance, 0.05
        self._probes: NDArray[np.float32] | None = None
        self._restart()

    def _restart(self) -> None:
        self.nodes = Nodes(-np.log1p(self._MARGIN), -np.log(self._MARGIN), spacing=0.03)
        self._corrections = []
        self._series: list[Series] = []

    def anywhere(self, lam: Floats, w: Floats) -> Floats:
        """The correction is a parabola in w through the curves nearest to the last estimate: more
        would magnify their rounding. It is held in lambda where the series is too short."""
        last_lam, last_w = self._last
        weights = 1 + self._MARGIN - np.exp(-np.array(self.nodes.points))
        nearest, total = np.argsort(np.abs(weights - last_w))[:3], self._guess(lam, w)
        for i in nearest:
            others = weights[nearest[nearest != i]]
            share = np.prod((w[..., None] - others) / (weights[i] - others), axis=-1)
            total = total + share * self._corrections[i](np.minimum(lam, (1 + last_lam) / 2))
        return total

    def improve(self, lam: float, w: float) -> bool:
        self._last = lam, w
        if (self._fixed_weight is None or not self._series) and super().improve(lam, w):
            return True
        last = self._series[-1].estimate(lam)
        if last.truncation <= 3 * self._tolerance or last.terms >= MOST_TERMS:
            return False
        self._least_gap /= 5
        self._restart()
        return super().improve(lam, w)

    def at(self, lam: float, w: float) -> SeriesEstimate:
        self._step()
        if lam == 0:
            return SeriesEstimate(0.0, 0.0, 0.0, 0)
        by_zone = w == 1 and self._fixed_weight == 1
        series = self._series[0] if self._series and w == self._fixed_weight else None
        if series is None or series.estimate(lam).truncation > self._tolerance:
            series = self._sample(w, lam, self._tolerance)
        estimate = series.estimate(lam)
        within = float(self.dependence.within_zones(np.array(lam))) if by_zone else 0.0
        return estimate._replace(value=estimate.value + within)

    def _coordinates(self, lam: Floats, w: Floats) -> tuple[Floats, Floats]:
        return -np.log(1 + self._MARGIN - w), lam

    def _correction(self, node: float, lam: float) -> Callable[[Floats], Floats]:
        w = self._fixed_weight
        if w is None:
            w = float(np.clip(1 + self._MARGIN - np.exp(-node), 0, 1))
        # The first curve sets the length, with room for lambda to rise. A guess near 1 would be
        # very costly, so the series goes there by steps.
        series = self._sample(
            w,
            1 - max(0.7 * (1 - lam), self._least_gap),
            np.inf if self._series else self._tolerance,
        )
        self._series.append(series)
        within = self.dependence.within_zones if self._fixed_weight == 1 else np.zeros_like
        return lambda lam: series(lam) + within(lam) - self._guess(lam, np.array(w))

    def _sample(self, w: float, lam: float, tolerance: float) -> Series:
        terms = len(self._series[0].traces) if self._series else 0
        operator = self._operator(w)
        if self._probes is None:
            self._probes = draw_probes(operator, self._seed)
        return sample_series(
            operator, self._probes, lam=lam, tolerance=tolerance, least_terms=terms
        )

    def _operator(self, w: float) -> Operator:
        dependence, market = self.dependence, self.dependence.market
        if self._fixed_weight == 1:
            # Contrasts within zones are exact, and C may fall into many closed classes.
            return matrix_operator(dependence.between_zones, market.given_zones)
        # The store graph is connected, which leaves D one closed class.
        whole = self._rows_in_order
        return whole._replace(
            zone_weights=w * whole.zone_weights,
            own=w * whole.own,
            store_weights=(1 - w) * whole.store_weights,
            traces=(0.0, dependence.trace_of_square(w)),
        )

    @cached_property
    def _rows_in_order(self) -> Operator:
        dependence, market = self.dependence, self.dependence.market
        rows, weights = np.argsort(market.zone, kind="stable"), copy(dependence.zone_weights)
        weights.indices, weights.indptr = weights.indices.astype(int), weights.indptr.astype(int)
        return Operator(
            weights,
            dependence.own,
            np.concatenate([[0], np.cumsum(market.zone_rows)]),
            market.store[rows],
            market.store_weights,
            sparse.csr_array(np.ones((1, market.rows))),
            (0.0, 0.0),
            rows,
        )

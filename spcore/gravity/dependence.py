"""Lee and Pace's D = wC + (1 - w)S, held by zone and by store. Neither C nor S is formed.

With E and A the rows' zone and store indicators, C = E M E' - diag(M_zz) and S = A G R A'.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spcore.arrays import Floats, Ints, as_floats, as_indices, as_square_csr, with_values
from spcore.nearest import RankTable, rank_neighbors


def rank_weights(neighbors: ArrayLike, decay: ArrayLike, ranks: int) -> Floats:
    """1, decay, decay^2, ... on the first `neighbors` of `ranks` (last axis), summing to one."""
    rank = np.arange(ranks)
    weights = np.asarray(decay, dtype=float)[..., None] ** rank * (
        rank < np.asarray(neighbors)[..., None]
    )
    return weights / weights.sum(axis=-1, keepdims=True)


class Market:
    """Rows, each of one zone and one store. Every zone and every store must have a row.

    `zone_points` (zones x 2 or 3) locate the zones; `store_graph` is G, whose rows sum to one
    (a lone store's is empty).

    The zones are numbered again so that neighbours are close in memory, which keeps every sparse
    product in the cache. Zone z was given as `given_zones[z]`.
    """

    def __init__(
        self, zone: ArrayLike, store: ArrayLike, zone_points: ArrayLike, store_graph: Any
    ) -> None:
        points = as_floats(zone_points, "zone_points", None, None)
        self.given_zones: Ints = KDTree(points, balanced_tree=False).indices
        self.zone_points = points[self.given_zones]
        self.store_graph = as_square_csr(store_graph, "store_graph")
        self.zones, self.stores = len(self.zone_points), self.store_graph.shape[0]
        self.zone = np.argsort(self.given_zones)[as_indices(zone, "zone", self.zones, None)]
        self.rows = len(self.zone)
        self.store = as_indices(store, "store", self.stores, self.rows)
        self.zone_rows = np.bincount(self.zone, minlength=self.zones)
        self.store_rows = np.bincount(self.store, minlength=self.stores)
        if self.rows < 2 or not (self.zone_rows.all() and self.store_rows.all()):
            raise ValueError("every zone and every store needs a row, and there must be two rows")
        graph = self.store_graph
        averages = np.allclose(graph.sum(axis=1), self.stores > 1, rtol=0, atol=1e-12)
        if not averages or (graph.data < 0).any() or graph.diagonal().any():
            raise ValueError("store_graph must be row-standardised, with a zero diagonal")
        self.store_weights = with_values(graph, graph.data / self.store_rows[graph.indices])  # G R
        self._ranks: tuple[int, RankTable] | None = None

    def rank_table(self, ranks: int) -> RankTable:
        if self._ranks is None or self._ranks[0] < ranks:
            self._ranks = ranks, rank_neighbors(self.zone_points, self.zone_rows, ranks)
        return self._ranks[1]

    def dependence(self, neighbors: int, decay: float) -> "Dependence":
        """C with the given number of neighbours and decay; none at all for zero neighbours."""
        if not 0 <= decay <= 1:
            raise ValueError("decay must lie between 0 and 1")
        if neighbors == 0:
            return Dependence(self, sparse.csr_array((self.zones, self.zones)))
        weights = rank_weights(neighbors, decay, neighbors)
        return Dependence(self, self.rank_table(neighbors).weights(weights))

    @cached_property
    def by_zone(self) -> sparse.csr_array:
        """E', which sums rows by zone."""
        return _indicator(self.zone, self.zones)

    @cached_property
    def by_store(self) -> sparse.csr_array:
        """A', which sums rows by store."""
        return _indicator(self.store, self.stores)

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """E'A, the number of rows of each zone and store."""
        return sparse.csr_array((np.ones(self.rows), (self.zone, self.store)))

    @cached_property
    def store_trace(self) -> float:
        """tr(S^2), which is tr(G^2)."""
        return float(self.store_graph.multiply(self.store_graph.T).sum())

    def store_lag(self, columns: Floats, *, transpose: bool = False) -> Floats:
        """S columns, or S' columns."""
        weights = self.store_weights.T if transpose else self.store_weights
        return (weights @ (self.by_store @ columns))[self.store]


class Dependence:
    """A market with its M. Below, a = lambda w and b = lambda (1 - w), so B = I - aC - bS."""

    def __init__(self, market: Market, zone_weights: sparse.csr_array) -> None:
        self.market, self.zone_weights = market, zone_weights
        self.own: Floats = zone_weights.diagonal()

    def customer_lag(self, columns: Floats, *, transpose: bool = False) -> Floats:
        """C columns, or C' columns, for columns of shape (rows, k)."""
        market, weights = self.market, self.zone_weights.T if transpose else self.zone_weights
        lagged = (weights @ (market.by_zone @ columns))[market.zone]
        return lagged - self.own[market.zone, None] * columns

    def filter(self, a: float, b: float, columns: Floats, *, transpose: bool = False) -> Floats:
        """B columns, or B' columns."""
        customers = self.customer_lag(columns, transpose=transpose)
        return columns - a * customers - b * self.market.store_lag(columns, transpose=transpose)

    def lag_gram(self, z: Floats) -> Floats:
        """The cross-products of Z, CZ and SZ, of shape (3, 3, k, k)."""
        stacked, k = np.hstack([z, self.customer_lag(z), self.market.store_lag(z)]), z.shape[1]
        return np.ascontiguousarray((stacked.T @ stacked).reshape(3, k, 3, k).transpose(0, 2, 1, 3))

    @cached_property
    def between_zones(self) -> sparse.csr_array:
        """C on vectors that are constant within zones: M diag(n) - diag(M_zz)."""
        weights = self.zone_weights
        scaled = with_values(weights, weights.data * self.market.zone_rows[weights.indices])
        return scaled - sparse.diags_array(self.own, format="csr")

    def within_zones(self, a: Floats) -> Floats:
        """The part of ln|I - aC| on contrasts within zones, whose eigenvalues are -M_zz."""
        values, counts = self._own_eigenvalues
        return np.log1p(a[..., None] * values) @ counts

    @cached_property
    def _own_eigenvalues(self) -> tuple[Floats, Any]:
        values, which = np.unique(self.own, return_inverse=True)
        return values, np.bincount(which, self.market.zone_rows - 1)

    @cached_property
    def customer_trace(self) -> float:
        """tr(C^2)."""
        return self._pair_sum(self.zone_weights.multiply(self.zone_weights.T))

    @cached_property
    def cross_trace(self) -> float:
        """tr(CS)."""
        return float(self._between_stores.multiply(self.market.store_weights.T).sum())

    def trace_of_square(self, w: float) -> float:
        """tr(D^2)."""
        stores = self.market.store_trace
        return (
            w**2 * self.customer_trace + 2 * w * (1 - w) * self.cross_trace + (1 - w) ** 2 * stores
        )

    def moran_sums(self, w: float) -> tuple[float, float, float]:
        """Moran's s0, s1 and s2 for D."""
        market, h = self.market, self.market.store_weights
        squares = (
            w**2 * self._pair_sum(self.zone_weights.power(2))
            + 2 * w * (1 - w) * self._between_stores.multiply(h).sum()
            + (1 - w) ** 2 * market.store_rows @ h.power(2) @ market.store_rows
        )
        ones = np.ones((market.rows, 1))
        out, into = (ones - self.filter(w, 1 - w, ones, transpose=t) for t in (False, True))
        return (
            float(out.sum()),
            float(squares + self.trace_of_square(w)),
            float(((out + into) ** 2).sum()),
        )

    @cached_property
    def _between_stores(self) -> sparse.csr_array:
        """A'CA, right except on its diagonal, where S is zero."""
        return self.market.pairs.T.tocsr() @ self.zone_weights @ self.market.pairs

    def _pair_sum(self, by_zone: sparse.csr_array) -> float:
        """The sum over pairs of different rows of a quantity given by their zones."""
        counts = self.market.zone_rows
        return float(counts @ (by_zone @ counts) - counts @ by_zone.diagonal())


def _indicator(codes: Ints, size: int) -> sparse.csr_array:
    rows = len(codes)
    return sparse.csc_array((np.ones(rows), codes, np.arange(rows + 1)), shape=(size, rows)).tocsr()

"""Conditional normals under the gravity model's precision B'B, without forming it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spcore.arrays import Floats
from spcore.factor import factorize
from spcore.gravity.dependence import Dependence


class Kriged(NamedTuple):
    """The conditional means of some columns, and the variances in units of sigma^2."""

    mean: Floats
    variance: Floats


def leave_one_out(dependence: Dependence, a: float, b: float, columns: Floats) -> Kriged:
    """Each row given all the others."""
    market, weights, h = dependence.market, dependence.zone_weights, dependence.market.store_weights
    # The squared length of each column of B.
    own = 1 + a**2 * (market.zone_rows @ weights.power(2) - dependence.own**2)[market.zone]
    if b > 0:
        own += b**2 * (market.store_rows @ h.power(2))[market.store]
        crossed = weights.T.tocsr() @ market.pairs @ h
        crossed.sort_indices()
        own += 2 * a * b * np.asarray(crossed[market.zone, market.store]).ravel()
    pull = dependence.filter(a, b, dependence.filter(a, b, columns), transpose=True)
    return Kriged(columns - pull / own[:, None], 1 / own)


class Unobserved:
    """The last rows of a market, given the first `observed` ones.

    Their precision is P + U X U': P comes from the sparse I - aC, and the stores add a low rank.
    """

    def __init__(self, dependence: Dependence, a: float, b: float, observed: int) -> None:
        self._dependence, self._a, self._b, self._observed = dependence, a, b, observed
        market = dependence.market
        zone, store = market.zone[observed:], market.store[observed:]
        count = len(zone)
        own = 1 + a * dependence.own[zone]
        # These rows' columns of I - aC are own * I - a E links.
        links = dependence.zone_weights.tocsc()[:, zone].tocsr()
        mixed = sparse.diags_array(own) @ links[zone]
        through = links.T @ sparse.diags_array(market.zone_rows.astype(float)) @ links
        local = sparse.diags_array(own**2) - a * (mixed + mixed.T) + a**2 * through
        self._factor = factorize(local.tocsr(), symmetric=True)

        stores, which = np.unique(store, return_inverse=True)
        size = len(stores) if b > 0 else 0
        h = market.store_weights[:, stores[:size]]
        members = np.arange(size) == which[:, None]
        crossed = own[:, None] * h[store].toarray() - a * (links.T @ (market.pairs @ h)).toarray()
        low = np.hstack([members, crossed]).reshape(count, 2 * size)
        inner = np.kron([[0, -b], [-b, 0]], np.eye(size))
        inner[:size, :size] = b**2 * (h.T @ (market.store_rows[:, None] * h.toarray()))
        self._solved = self._factor.solve(low)
        self._inner = np.linalg.solve(np.eye(2 * size) + inner @ (low.T @ self._solved), inner)

    def covariance_times(self, right: Floats) -> Floats:
        return self._factor.solve(right) - self._solved @ (self._inner @ (self._solved.T @ right))

    def krige(self, columns: Floats) -> Kriged:
        """From columns that hold the observed rows."""
        dependence, a, b = self._dependence, self._a, self._b
        padded = np.zeros((dependence.market.rows, columns.shape[1]))
        padded[: self._observed] = columns
        pull = dependence.filter(a, b, dependence.filter(a, b, padded), transpose=True)
        low_rank = ((self._solved @ self._inner) * self._solved).sum(axis=1)
        variance = self._factor.inverse_diagonal() - low_rank
        return Kriged(-self.covariance_times(pull[self._observed :]), variance)

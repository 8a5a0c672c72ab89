"""A fitted gravity model as numbers, and its predictions for any pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.gravity.dependence import Dependence, Market
from spcore.gravity.prediction import Kriged, Unobserved, leave_one_out
from spmarket.gravity.layout import Layout, build_market
from spmarket.results.prediction import quadratic_rows
from spmarket.runtime import require_memory


class NewPairs(NamedTuple):
    """Codes into locations that list the layout's stores or zones first, then any new ones."""

    store: Ints
    zone: Ints
    store_xy: Floats
    zone_xy: Floats


@dataclass(frozen=True, eq=False)
class Fitted:
    """Rows (store, zone, x, y) in a canonical order. a = lambda w and b = lambda (1 - w)."""

    layout: Layout
    store: Ints
    zone: Ints
    x: Floats
    y: Floats
    beta: Floats
    beta_cov: Floats
    sigma: float
    a: float
    b: float
    neighbors: int
    decay: float

    @property
    def residuals(self) -> Floats:
        return self.y - self.x @ self.beta

    def dependence(self, market: Market) -> Dependence:
        neighbors = min(self.neighbors, market.rows - 1) if self.a > 0 else 0
        return market.dependence(neighbors, self.decay)

    def each_from_the_rest(self) -> Kriged:
        return leave_one_out(self.dependence(self.layout.market), self.a, self.b, self._columns)

    def condition(self, new: NewPairs) -> tuple[Unobserved, Kriged]:
        """Rebuild C, G and R with the new rows, and condition them on the observed ones."""
        size = 48.0 * len(new.store) * len(np.unique(new.store)) * (self.b > 0)
        require_memory(
            size,
            f"Predicting {len(new.store):,} new pairs together",
            "Predict fewer stores at a time.",
        )
        store, zone = np.append(self.store, new.store), np.append(self.zone, new.zone)
        market = build_market(store, zone, new.store_xy, new.zone_xy, self.layout.geographic)
        unobserved = Unobserved(self.dependence(market), self.a, self.b, len(self.y))
        return unobserved, unobserved.krige(self._columns)

    def moments(self, x: Floats, kriged: Kriged) -> tuple[Floats, Floats, Floats]:
        """The mean and variance of the response, and how the mean moves with the coefficients."""
        lever = x - kriged.mean[:, 1:]
        variance = self.sigma**2 * kriged.variance + quadratic_rows(lever, self.beta_cov)
        return x @ self.beta + kriged.mean[:, 0], variance, lever

    @property
    def _columns(self) -> Floats:
        # Kriging is linear: apply it to X as well, and the coefficients' error follows.
        return np.column_stack([self.residuals, self.x])

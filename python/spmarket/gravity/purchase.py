"""The chance that a zone buys anything from a store.

The gravity model is fitted to positive sales, so a forecast needs this beside it. It is a logistic
regression on the formula's terms, the log distance, and what the other stores show: how many of
them the zone buys from, whether it buys from the nearest ones, and how widely those draw.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from spcore.arrays import Floats, Ints
from spmarket.gravity.fitted import Fitted
from spmarket.gravity.layout import DISTANCE, Layout
from spmarket.gravity.prediction import with_traits
from spmarket.intake.design import Design
from spmarket.space.weights import Weights

# Past this many pairs with sales, or without, a sample of them is used.
_MOST_PAIRS = 200_000
# A weak prior on the standardised slopes, which keeps them finite when distance decides all.
_RIDGE = 0.05
_NEAREST_STORES = 4


@dataclass(frozen=True, eq=False)
class PurchaseModel:
    design: Design
    layout: Layout
    coefficients: Floats | None  # None when every pair has sales

    @classmethod
    def fit(cls, design: Design, layout: Layout) -> "PurchaseModel":
        model = cls(design, layout, None)
        store, zone, bought, weights = _training_pairs(layout)
        table = with_traits(pd.DataFrame(index=range(len(store))), layout.stores, store)
        rivals = _Rivals(
            layout, layout.store, layout.zone, layout.stores.xy, np.unique(layout.store)
        )
        features = np.hstack(
            [model._own(table, layout.stores.xy[store], zone), rivals.features(store, zone)]
        )
        known = np.isfinite(features.sum(axis=1))
        # A zone with no other store may be in the table only because it bought from this one.
        use = known & (rivals.stores_of_zone[zone] > bought)
        if bought[use].all() or not bought[use].any():
            use = known
        if bought[use].all():
            return model
        return cls(design, layout, _logistic(features[use], bought[use], weights[use]))

    def chance(self, table: pd.DataFrame, xy: Floats, zones: Ints, fitted: Fitted) -> Floats:
        """For a store at `xy`, with the traits in `table`, that joins the rows of `fitted`."""
        if self.coefficients is None:
            return np.ones(len(zones))
        layout = self.layout
        new, store_xy = len(layout.stores.xy), np.vstack([layout.stores.xy, xy])
        stores = np.append(np.unique(fitted.store), new)
        rivals = _Rivals(layout, fitted.store, fitted.zone, store_xy, stores)
        features = [self._own(table, xy, zones), rivals.features(np.full(len(zones), new), zones)]
        return expit(np.hstack(features) @ self.coefficients)

    def _own(self, table: pd.DataFrame, store_xy: Floats, zone: Ints) -> Floats:
        design, layout = self.design, self.layout
        table = with_traits(table, layout.zones, zone)
        lengths = np.maximum(layout.distance(store_xy, layout.zones.xy[zone]), self._shortest)
        # A column that varies by pair is unknown for pairs that the data did not list: hold it.
        first = design.frame.iloc[layout.order[:1]]
        held = {name: first[name].iloc[0] for name in layout.by_pair}
        computed = {DISTANCE: lengths} if layout.computes_distance else {}
        x = design.matrix(table.assign(**held, **computed), allow_missing=True)
        return np.column_stack([np.ones(len(x)), x, np.log(lengths)])

    @cached_property
    def _shortest(self) -> float:
        """Stands in for a distance of zero."""
        layout = self.layout
        lengths = layout.distance(layout.stores.xy[layout.store], layout.zones.xy[layout.zone])
        return float(lengths[lengths > 0].min()) if lengths.any() else 1.0


class _Rivals:
    """The purchases (store, zone) as each of `stores` sees them, leaving its own aside."""

    def __init__(
        self, layout: Layout, store: Ints, zone: Ints, store_xy: Floats, stores: Ints
    ) -> None:
        self._stores, count = stores, len(stores)
        place = np.searchsorted(stores, store)
        self._bought = sparse.csr_array(
            (np.ones(len(zone)), (place, zone)), (count, len(layout.zones.xy))
        )
        self.stores_of_zone = self._bought.sum(axis=0)
        self._nearest = sparse.csr_array((count, count))
        if count > 1:
            k = min(_NEAREST_STORES, count - 1)
            self._nearest = Weights.knn(
                store_xy[stores], stores, k, geographic=layout.geographic
            ).matrix

    def features(self, store: Ints, zone: Ints) -> Floats:
        bought, place = self._bought, np.searchsorted(self._stores, store)
        others = self.stores_of_zone[zone] - bought[place, zone]
        asked, which = np.unique(place, return_inverse=True)
        nearby = self._nearest[asked] @ bought
        nearby.sort_indices()
        draw = self._nearest @ _log_odds(bought.sum(axis=1), bought.shape[1])
        return np.column_stack(
            [_log_odds(others, len(self._stores) - 1), nearby[which, zone], draw[place]]
        )


def _log_odds(count: Floats, total: int) -> Floats:
    return np.log((count + 0.5) / (total - count + 0.5))


def _training_pairs(layout: Layout) -> tuple[Ints, Ints, Ints, Floats]:
    """Stores, zones, whether they had sales, and sampling weights. An unlisted pair had none."""
    stores, zones = np.unique(layout.store), len(layout.zones.xy)
    rng, total = np.random.default_rng(0), len(stores) * zones
    bought = np.sort(layout.store * zones + layout.zone)
    drawn = (
        np.arange(total)
        if total <= 2 * _MOST_PAIRS
        else rng.choice(total, 2 * _MOST_PAIRS, replace=False)
    )
    listed = np.append(bought, layout.unknown[0] * zones + layout.unknown[1])
    keys = stores[drawn // zones] * zones + drawn % zones
    without = keys[~np.isin(keys, listed)]
    kept = bought if len(bought) <= _MOST_PAIRS else rng.choice(bought, _MOST_PAIRS, replace=False)
    sizes = [len(kept), len(without)]
    store, zone = np.divmod(np.append(kept, without), zones)
    return (
        store,
        zone,
        np.repeat([1, 0], sizes),
        np.repeat([len(bought) / len(kept), total / len(drawn)], sizes),
    )


def _logistic(features: Floats, outcome: Ints, weights: Floats) -> Floats:
    """Coefficients for features whose first column is one; a constant column gets zero."""
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[spread <= 1e-10 * np.abs(centre)] = np.inf
    standard = (features - centre) / spread
    standard[:, 0] = 1.0

    def loss(theta: Floats) -> tuple[float, Floats]:
        score = standard @ theta
        value = weights @ (np.logaddexp(0, score) - outcome * score) + _RIDGE * theta @ theta / 2
        return value, (weights * (expit(score) - outcome)) @ standard + _RIDGE * theta

    def curvature(theta: Floats) -> Floats:
        chance = expit(standard @ theta)
        return standard.T * (weights * chance * (1 - chance)) @ standard + _RIDGE * np.eye(
            len(theta)
        )

    start = np.zeros(features.shape[1])
    theta = minimize(loss, start, jac=True, hess=curvature, method="trust-exact", tol=1e-7).x
    coefficients = theta / spread
    coefficients[0] = theta[0] - coefficients @ centre
    return coefficients

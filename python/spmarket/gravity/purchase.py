"""The chance that a zone buys anything from a store.

The gravity model is fitted to positive sales, so a forecast needs this beside it. It is a logistic
regression on the formula's terms, the log distance, and how many other stores the zone buys from.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from spcore.arrays import Floats, Ints
from spmarket.gravity.layout import DISTANCE, Layout
from spmarket.gravity.predict import with_traits
from spmarket.intake.design import Design

# Past this many pairs with sales, or without, a sample of them is used.
_MOST_PAIRS = 200_000
# A weak prior on the standardised slopes, which keeps them finite when distance decides all.
_RIDGE = 0.05


@dataclass(frozen=True, eq=False)
class PurchaseModel:
    design: Design
    layout: Layout
    coefficients: Floats | None  # None when every pair has sales

    @classmethod
    def fit(cls, design: Design, layout: Layout) -> "PurchaseModel":
        model = cls(design, layout, None)
        store, zone, bought, weights = _training_pairs(layout)
        others = np.bincount(layout.zone, minlength=len(layout.zones.xy))[zone] - bought
        table = with_traits(pd.DataFrame(index=range(len(store))), layout.stores, store)
        rivals = layout.market.stores - 1
        features = model._features(table, layout.stores.xy[store], zone, others, rivals)
        # A zone with no other store may be in the table only because it bought from this one.
        use = np.isfinite(features.sum(axis=1)) & ((others > 0) | (rivals == 0))
        if bought[use].all() or not bought[use].any():
            use = np.isfinite(features.sum(axis=1))
        if bought[use].all():
            return model
        return cls(design, layout, _logistic(features[use], bought[use], weights[use]))

    def chance(
        self, table: pd.DataFrame, store_xy: Floats, zone: Ints, others: Ints, rivals: int
    ) -> Floats:
        """For one store, whose traits are in `table`. Each zone buys from `others` of its `rivals`."""
        if self.coefficients is None:
            return np.ones(len(zone))
        return expit(self._features(table, store_xy, zone, others, rivals) @ self.coefficients)

    def _features(
        self, table: pd.DataFrame, store_xy: Floats, zone: Ints, others: Ints, rivals: int
    ) -> Floats:
        design, layout = self.design, self.layout
        table = with_traits(table, layout.zones, zone)
        lengths = np.maximum(layout.distance(store_xy, layout.zones.xy[zone]), self._shortest)
        # A column that varies by pair is unknown for pairs that the data did not list: hold it.
        first = design.frame.iloc[layout.order[:1]]
        held = {name: first[name].iloc[0] for name in layout.by_pair}
        computed = {DISTANCE: lengths} if layout.computes_distance else {}
        x = design.matrix(table.assign(**held, **computed), allow_missing=True)
        habit = np.log((others + 0.5) / (rivals - others + 0.5))
        return np.column_stack([np.ones(len(x)), x, np.log(lengths), habit])

    @cached_property
    def _shortest(self) -> float:
        """Stands in for a distance of zero."""
        layout = self.layout
        lengths = layout.distance(layout.stores.xy[layout.store], layout.zones.xy[layout.zone])
        return float(lengths[lengths > 0].min()) if lengths.any() else 1.0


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

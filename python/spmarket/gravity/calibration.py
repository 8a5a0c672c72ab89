"""How far forecasts miss, learned by leaving out each store in turn.

The model has no effect for a store as a whole, so its own intervals for a total are too narrow.
And a lognormal's mean is only as good as its tails. The misses correct both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Ints
from spmarket.gravity.forecast import Forecaster, Site
from spmarket.gravity.layout import DISTANCE
from spmarket.gravity.prediction import with_traits

LEAST_STORES = 4
# Stores left out: all of a small market, and fewer as each one costs more.
_MOST_STORES, _FEWEST_STORES, _ROW_BUDGET = 100, 20, 2_000_000


class Calibration(NamedTuple):
    """ln(actual / forecast total) has the mean `shift`, and the model's variance plus
    `store_variance`. `scale` is all actual sales over all forecasts."""

    stores: int = 0
    shift: float = 0.0
    scale: float = 1.0
    store_variance: float = 0.0


def stores_to_leave_out(forecaster: Forecaster) -> Ints:
    stores = np.unique(forecaster.fitted.store)
    most = int(np.clip(_ROW_BUDGET // len(forecaster.fitted.y), _FEWEST_STORES, _MOST_STORES))
    if len(stores) < LEAST_STORES:
        return stores[:0]
    return np.sort(np.random.default_rng(0).permutation(stores)[:most])


def calibrate(forecaster: Forecaster, free: Ints, advance: Callable[[], object]) -> Calibration:
    fitted, records = forecaster.fitted, []
    for store in stores_to_leave_out(forecaster):
        if rest := forecaster.without(store, free):
            site, x = _as_site(forecaster, store)
            sales = forecaster.sales(site, x, rest)
            own = fitted.store == store
            if fitted.layout.by_pair.shape[1] and len(site.zones) == own.sum():
                # The regressors are known only where the store sold, so these zones surely buy.
                sales = sales._replace(chance=np.ones(len(sales.zones)))
            actual = np.exp(forecaster.rate * fitted.y[own]).sum()
            records.append((actual, sales.expected.sum(), sales.total_variance))
        advance()
    if len(records) < LEAST_STORES:
        return Calibration()
    actual, forecast, modelled = np.transpose(records)
    misses = np.log(actual / forecast)
    excess = max(misses.var(ddof=1) - modelled.mean(), 0.0)
    return Calibration(
        len(records), float(misses.mean()), actual.sum() / forecast.sum(), float(excess)
    )


def _as_site(forecaster: Forecaster, store: int) -> tuple[Site, np.ndarray]:
    """An open store as if it were a candidate, in the zones where its regressors are known."""
    design, layout = forecaster.design, forecaster.fitted.layout
    zones = np.setdiff1d(
        np.arange(len(layout.zones.xy)), layout.unknown[1, layout.unknown[0] == store]
    )
    table = with_traits(pd.DataFrame(index=zones), layout.stores, np.full(len(zones), store))
    table = table.join(
        layout.by_pair[layout.by_pair.index.get_level_values(0) == store].droplevel(0)
    )
    if layout.computes_distance:
        table[DISTANCE] = layout.distance(layout.stores.xy[store], layout.zones.xy[zones])
    x = design.matrix(with_traits(table, layout.zones, zones), allow_missing=True)
    known = np.isfinite(x.sum(axis=1))
    return Site(layout.stores.xy[store], zones[known], table[known]), x[known]

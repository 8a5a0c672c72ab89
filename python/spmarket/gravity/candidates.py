"""A table of candidate stores in, and their forecasts out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from spmarket.exceptions import DroppedRowsWarning, InputError, counted, listing
from spmarket.gravity.calibration import Calibration
from spmarket.gravity.forecast import Forecaster, Site, ZoneSales
from spmarket.intake.coordinates import locations_by_id
from spmarket.intake.ids import Ids, check_unique, complete_ids, locate_ids
from spmarket.intake.table import get_column, has_column
from spmarket.remarks import warn
from spmarket.results.prediction import normal_quantile


class StoreForecast(NamedTuple):
    """Both tables have `mean`, `se`, `lower` and `upper`, in the units of sales.

    `total` has a row for each candidate, and its `median`. `by_zone` has one for each candidate
    and zone, and the `probability` of any purchase there.
    """

    total: pd.DataFrame
    by_zone: pd.DataFrame


def read_sites(forecaster: Forecaster, table: pd.DataFrame) -> tuple[pd.Index, list[Site]]:
    """The candidates' ids, in the order in which they first appear, and their sites."""
    layout = forecaster.fitted.layout
    store, zone = layout.stores.column, layout.zones.column
    by_pair = has_column(table, zone)
    if not has_column(table, store):
        table = table.assign(**{store: "new" if by_pair else table.index.to_flat_index()})
    ids = complete_ids(get_column(table, store, "store"), "store")
    for name in layout.stores.traits:
        get_column(table, name, "a candidate")
    xy = locations_by_id(ids, layout.stores.coordinates.read(table, complete=True), "store")

    if by_pair:
        zones = locate_ids(table[zone], layout.zones.ids)
        if (zones < 0).any():
            raise InputError(
                f"The fit does not know zone {listing(table[zone][zones < 0].unique())}. Add each "
                "to the fitted data, as a row with zero sales."
            )
        check_unique({store: ids, zone: Ids(zones, layout.zones.ids)})
    elif needed := list(layout.by_pair):
        raise InputError(
            f"{listing(needed)} depends on both store and zone, so the candidates need a row for "
            f"each zone, with its id in {zone!r}."
        )
    else:
        check_unique({store: ids})
        complete = layout.zones.traits.notna().all(axis=1).to_numpy()
        if not complete.all():
            lacking = layout.zones.ids[~complete]
            warn(
                DroppedRowsWarning,
                f"The forecast leaves out {counted(len(lacking), 'zone')} with missing "
                f"regressors: {listing(lacking)}.",
            )

    sites, order = [], pd.unique(ids.codes)
    for code in order:
        rows = np.flatnonzero(ids.codes == code)
        if by_pair:
            rows = rows[np.argsort(zones[rows])]
            sites.append(Site(xy[code], zones[rows], table.iloc[rows]))
        else:
            sites.append(Site(xy[code], np.flatnonzero(complete), table.iloc[rows]))
    return ids.labels[order], sites


def forecast_sites(
    forecaster: Forecaster,
    ids: pd.Index,
    sites: list[Site],
    calibration: Calibration,
    level: float,
    advance: Callable[[], object],
) -> StoreForecast:
    zones, totals, by_zone = forecaster.fitted.layout.zones, [], []
    for site in sites:
        site = site.in_every_zone(zones)
        sales = forecaster.sales(site, forecaster.regressors(site), forecaster.fitted)
        totals.append(_total(sales, calibration, level))
        by_zone.append(pd.DataFrame(_by_zone(sales, calibration, level), zones.ids[sales.zones]))
        advance()
    return StoreForecast(
        pd.DataFrame(totals, ids),
        pd.concat(by_zone, keys=ids.tolist(), names=[ids.name, zones.column]),
    )


def _total(sales: ZoneSales, calibration: Calibration, level: float) -> dict[str, float]:
    variance, quantile = sales.total_variance + calibration.store_variance, normal_quantile(level)
    if calibration.stores:
        # A prediction interval from a sample: the shift and the variance are estimates too.
        variance *= 1 + 1 / calibration.stores
        quantile = stdtrit(calibration.stores - 1, (1 + level) / 2)
    total = sales.expected.sum()
    shift = calibration.shift if calibration.stores else -variance / 2
    lower, upper = total * np.exp(shift + quantile * np.sqrt(variance) * np.array([-1, 1]))
    mean = total * calibration.scale
    se, median = mean * np.sqrt(np.expm1(variance)), total * np.exp(shift)
    return {"mean": mean, "se": se, "lower": lower, "upper": upper, "median": median}


def _by_zone(sales: ZoneSales, calibration: Calibration, level: float) -> dict[str, np.ndarray]:
    mean, added = sales.expected * calibration.scale, calibration.store_variance
    relative = np.exp(sales.log_variance + added) / np.maximum(sales.chance, 1e-300) - 1
    return {
        "probability": sales.chance,
        "mean": mean,
        "se": mean * np.sqrt(relative),
        "lower": sales.quantile((1 - level) / 2, added),
        "upper": sales.quantile((1 + level) / 2, added),
    }

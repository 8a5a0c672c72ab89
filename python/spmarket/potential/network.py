"""Changes to the network: opening and closing outlets, and choosing sites in turn."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Bools, Floats
from spmarket.exceptions import InputError, listing
from spmarket.intake.ids import encode_ids, locate_ids
from spmarket.potential.intake import Outlets
from spmarket.potential.prediction import Surface, Uncertainty
from spmarket.results.prediction import quadratic_rows
from spmarket.runtime import require_memory


class Sites(NamedTuple):
    """Places that are not outlets yet, with their regressors."""

    index: pd.Index
    points: Floats
    x: Floats


def find_outlets(outlets: Outlets, close: Any) -> Bools:
    """The outlets that `close` names: labels of the data's index, or a table of those rows."""
    if isinstance(close, pd.Series) and close.dtype.kind == "b":
        close = close.index[close.fillna(False).to_numpy(dtype=bool)]
    elif isinstance(close, pd.DataFrame):
        close = close.index
    nested = isinstance(outlets.labels, pd.MultiIndex)
    single = not pd.api.types.is_list_like(close) or (nested and isinstance(close, tuple))
    wanted = [] if close is None else [close] if single else list(close)
    if not wanted:
        return np.zeros(len(outlets.rows), dtype=bool)
    if any(isinstance(label, bool | np.bool_) for label in wanted):
        raise InputError("close takes labels of the data's index, such as data.index[mask].")
    if nested:
        codes, distinct = pd.factorize(outlets.labels)
        found = distinct.to_flat_index().get_indexer(pd.Index(wanted, tupleize_cols=False))
    else:
        ids = encode_ids(outlets.labels)
        codes, found = ids.codes, locate_ids(pd.Series(wanted, dtype=object), ids.labels)
    if absent := [label for label, code in zip(wanted, found, strict=True) if code < 0]:
        raise InputError(
            f"close names {listing(absent)}, but no outlet with a location has that label in the "
            "data's index. To close outlets by id, fit on data.set_index(id)."
        )
    counts = np.bincount(codes[codes >= 0])
    if repeated := [label for label, code in zip(wanted, found, strict=True) if counts[code] > 1]:
        raise InputError(
            f"close names {listing(repeated)}, which the data's index gives to several outlets. "
            "Fit on a table whose index is unique."
        )
    return np.isin(codes, found)


def compare_networks(
    surface: Surface, uncertainty: Uncertainty, opened: Sites, closed: Bools, z: float
) -> pd.DataFrame:
    """Each outlet keeps its own potential, so its sales change as its share does."""
    outlets, before = surface.market.outlets, surface.sales()[0]
    kept, count = ~closed, len(closed)
    points = np.vstack([outlets.points[kept], opened.points])
    shares: dict[Any, Floats] = {}

    def share_after(other: Surface) -> Floats:
        if other.competition not in shares:
            shares.clear()
            shares[other.competition] = np.zeros(count + len(opened.points))
            running = np.append(kept, np.ones(len(opened.points), dtype=bool))
            shares[other.competition][running] = other.competition.share(points)
        return shares[other.competition]

    def sales_after(other: Surface, field: Floats) -> Floats:
        return np.append(before / other.share, opened.x @ other.beta + field) * share_after(other)

    field, field_variance = surface.field(opened.points, variance=True)
    after = sales_after(surface, field)
    variance = np.append(np.zeros(count), field_variance) * share_after(surface) ** 2
    reach = z * np.sqrt(variance + uncertainty.spread(opened.points, sales_after, after))
    unknown = np.append(np.zeros(outlets.fitted, bool), np.isnan(outlets.other_sales))
    blank = np.append(np.zeros(outlets.fitted, bool), np.isnan(outlets.other_x).any(axis=1))
    basis = np.select(
        [unknown & blank, unknown], ["estimated at average regressors", "estimated"], "observed"
    )
    before = np.append(before, np.zeros(len(field)))
    change = after - before
    labels = outlets.labels
    if len(field):
        labels = labels.to_flat_index().append(pd.Index([f"new {label}" for label in opened.index]))
    frame = pd.DataFrame(
        {
            "status": [*np.where(closed, "closed", "kept").tolist(), *["opened"] * len(field)],
            "before": before,
            "after": after,
            "change": change,
            "lower": change - reach,
            "upper": change + reach,
            "basis": [*basis.tolist(), *["estimated"] * len(field)],
        },
        index=labels,
    )
    return frame.iloc[np.append(np.argsort(outlets.rows), np.arange(count, len(frame)))]


def grow_network(
    surface: Surface,
    uncertainty: Uncertainty,
    candidates: Sites,
    *,
    most: int,
    min_distance: float,
    keep_existing: bool,
    net: bool,
    z: float,
) -> tuple[Any, dict[str, Any]]:
    """The rows of the chosen candidates, in order, and the columns that describe them."""
    count = min(most, len(candidates.points))
    require_memory(6 * 8.0 * count**2, f"The band for {count:,} sites", "Lower max_outlets.")
    existing = slice(None if keep_existing else 0)
    outlets = surface.market.outlets.points[existing]
    today = surface.sales()[0] if keep_existing else np.zeros(0)
    # Sorted, so that the order of the rows cannot decide a tie.
    order = np.lexsort([*candidates.x.T, *candidates.points.T[::-1]])
    points = candidates.points[order]
    fields = surface.field(points)[0]
    potential = candidates.x[order] @ surface.beta + fields
    network = outlets, today / surface.share[existing]
    chosen = surface.competition.choose(network, (points, potential), most, min_distance, net=net)
    sites, x = points[chosen], candidates.x[order[chosen]]
    growth = {surface.competition: surface.competition.growth(outlets, today, sites)}

    def volume_of(other: Surface, field: Floats) -> Floats:
        shares, kept = growth.get(other.competition) or other.competition.growth(
            outlets, today, sites
        )
        return kept + shares @ (x @ other.beta + field)

    shares, volume = growth[surface.competition][0], volume_of(surface, fields[chosen])
    variance = surface.variance * quadratic_rows(shares, surface.kriging.error_covariance(sites))
    se = np.sqrt(np.maximum(variance, 0.0) + uncertainty.spread(sites, volume_of, volume))
    return order[chosen], {
        "outlets": len(outlets) + np.arange(1, len(chosen) + 1),
        "potential": potential[chosen],
        "sales": potential[chosen] * shares.diagonal(),
        "net_gain": np.diff(volume, prepend=today.sum()),
        "volume": volume,
        "se": se,
        "lower": volume - z * se,
        "upper": volume + z * se,
    }

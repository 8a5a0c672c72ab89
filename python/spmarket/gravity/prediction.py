"""Predictions for a table of store and zone pairs."""

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spcore.gravity.prediction import Kriged
from spmarket.exceptions import InputError, listing
from spmarket.gravity.fitted import Fitted, NewPairs
from spmarket.gravity.intake import given_distances
from spmarket.gravity.layout import DISTANCE, Layout, Side
from spmarket.intake.coordinates import locations_by_id
from spmarket.intake.design import Design
from spmarket.intake.ids import Ids, complete_ids, number_ids
from spmarket.intake.table import get_column, has_column


def predict_pairs(fitted: Fitted, design: Design, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """The mean and variance of each row: leave-one-out for a fitted pair, else conditional."""
    layout = fitted.layout
    store, store_xy = _place_rows(layout.stores, table, "store")
    zone, zone_xy = _place_rows(layout.zones, table, "zone")
    table = with_traits(with_traits(table, layout.stores, store), layout.zones, zone)
    x = pair_matrix(design, layout, table, store_xy[store], zone_xy[zone])

    known, wanted = fitted.zone * len(store_xy) + fitted.store, zone * len(store_xy) + store
    place = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    seen = known[place] == wanted
    kriged = Kriged(np.empty((len(table), x.shape[1] + 1)), np.empty(len(table)))
    if seen.any():
        for whole, part in zip(kriged, fitted.each_from_the_rest(), strict=True):
            whole[seen] = part[place[seen]]
    if not seen.all():
        keys, which = np.unique(wanted[~seen], return_inverse=True)
        new = NewPairs(keys % len(store_xy), keys // len(store_xy), store_xy, zone_xy)
        for whole, part in zip(kriged, fitted.condition(new)[1], strict=True):
            whole[~seen] = part[which]
    return fitted.moments(x, kriged)[:2]


def _place_rows(side: Side, table: pd.DataFrame, role: str) -> tuple[Ints, Floats]:
    """Each row's store or zone, and the locations with those of new ids appended."""
    ids = complete_ids(get_column(table, side.column, role), role)
    place = number_ids(ids.labels, side.ids)
    unseen = place >= len(side.xy)
    codes, labels = place[ids.codes], side.ids.append(ids.labels[unseen])
    xy = np.vstack([side.xy, np.full((unseen.sum(), 2), np.nan)])
    if side.coordinates.is_in(table):
        both = Ids(np.append(np.arange(len(side.xy)), codes), labels)
        xy = locations_by_id(both, np.vstack([side.xy, side.coordinates.read(table)]), role)
    side.coordinates.require(xy, labels, role)
    return codes, xy


def with_traits(table: pd.DataFrame, side: Side, codes: Ints) -> pd.DataFrame:
    """The table with the traits that it lacks, as the fit knew them; missing for a new id."""
    absent = [name for name in side.traits if not has_column(table, name)]
    known = side.traits[absent].reset_index(drop=True).reindex(codes)
    return table.assign(**{name: known[name].array for name in absent})


def pair_matrix(
    design: Design, layout: Layout, table: pd.DataFrame, store_xy: Floats, zone_xy: Floats
) -> Floats:
    """X for new pairs, their distances found as they were at the fit."""
    if DISTANCE in design.parsed.regressor_columns:
        lengths = layout.distance(store_xy, zone_xy)
        if not layout.computes_distance:
            lengths = np.maximum(given_distances(table), layout.min_distance or 0.0)
        if DISTANCE in design.parsed.logged_columns and (lengths == 0).any():
            pairs = table.loc[lengths == 0, [layout.stores.column, layout.zones.column]]
            named = listing(map(tuple, pairs.to_numpy(object)))
            raise InputError(
                f"The distance is zero for the (store, zone) pairs {named}, "
                "and has no log. Fit the model with min_distance=."
            )
        table = table.assign(**{DISTANCE: lengths})
    return design.matrix(table)

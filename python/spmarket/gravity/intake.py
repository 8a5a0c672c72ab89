"""From a table of store and zone pairs to a sample and its layout."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spcore.arrays import Bools, Floats, Ints
from spmarket.arguments import positive_number
from spmarket.exceptions import DroppedRowsWarning, InputError, counted, listing
from spmarket.gravity.layout import DISTANCE, Layout, Side
from spmarket.intake.coordinates import Coordinates, locations_by_id
from spmarket.intake.formula import parse_formula
from spmarket.intake.ids import Ids, check_unique, encode_ids
from spmarket.intake.sample import Sample, take_sample
from spmarket.intake.table import as_numbers, get_column, has_column, is_missing, name_rows
from spmarket.remarks import Remarks
from spmarket.space.geometry import distance

RESERVED = ("lambda", "customer_weight", "neighbors", "decay", "sigma")


class _Located(NamedTuple):
    """Each row's store or zone among those that have a location, or -1."""

    column: Any
    coordinates: Coordinates
    ids: Ids
    xy: Floats
    unusable: dict[str, Bools]

    @property
    def by_row(self) -> Floats:
        return np.vstack([self.xy, [np.nan, np.nan]])[self.ids.codes]


def take_pairs(
    formula: str,
    table: pd.DataFrame,
    remarks: Remarks,
    columns: tuple[Any, Any],
    coords: tuple[Any, Any],
    geographic: bool | None,
    min_distance: float | None,
) -> tuple[Sample, Layout]:
    """`columns` and `coords` give the store's, then the zone's."""
    parsed = parse_formula(formula)
    if min_distance is not None:
        min_distance = positive_number("min_distance", min_distance)
    stores = _locate(table, "store", columns[0], coords[0], geographic)
    zones = _locate(table, "zone", columns[1], coords[1], geographic)
    _check_sides(stores, zones)
    check_unique({stores.column: stores.ids, zones.column: zones.ids})
    remarks.note(stores.coordinates.describe(zones.coordinates))

    computes_distance = not has_column(table, DISTANCE)
    if DISTANCE in parsed.columns:
        if computes_distance:
            lengths = distance(stores.by_row, zones.by_row, stores.coordinates.geographic)
        else:
            lengths = given_distances(table)
            remarks.note("The data's own column gives the distances in the formula.")
        if min_distance and (short := np.count_nonzero(lengths < min_distance)):
            remarks.note(
                f"{counted(int(short), 'distance')} raised to min_distance, {min_distance:g}."
            )
        table[DISTANCE] = np.maximum(lengths, min_distance or 0.0)

    # A zero distance is an error only in a row that would otherwise be used.
    postponed = Remarks(quiet=True)
    unusable = stores.unusable | zones.unusable
    sample = take_sample(
        formula, table, postponed, unusable=unusable, reserved=RESERVED, spare_rows=3
    )
    lost, reasons = sample.dropped["row"].to_numpy(), sample.dropped["reason"]
    if len(
        touching := lost[(reasons == f"zero or negative {DISTANCE} under a log").to_numpy(bool)]
    ):
        pairs = zip(
            *(side.ids.labels[side.ids.codes[touching]].tolist() for side in (stores, zones)),
            strict=True,
        )
        raise InputError(
            f"The distance is zero for the (store, zone) pairs {listing(pairs)}, and has no log. "
            "Pass min_distance=, such as a third of a zone's width, to raise shorter ones to it."
        )
    for text in postponed.warnings:
        remarks.warn(DroppedRowsWarning, text)

    pair = np.array([stores.ids.codes, zones.ids.codes])
    sales = as_numbers(table[parsed.response_columns[0]].iloc[lost])
    unknown = lost[~(sales <= 0) & (pair[:, lost] >= 0).all(axis=0)]
    regressors = [name for name in parsed.regressor_columns if name != DISTANCE]
    store_side = _side(stores, table, regressors)
    zone_side = _side(zones, table, [name for name in regressors if name not in store_side.traits])
    known = {*store_side.traits, *zone_side.traits, *[DISTANCE] * computes_distance}
    varying = [name for name in parsed.regressor_columns if name not in known]
    listed = np.flatnonzero((pair >= 0).all(axis=0) & bool(varying))
    by_pair = pd.DataFrame(table[varying].iloc[listed]).set_index(list(pair[:, listed]))
    store, zone = pair[:, sample.rows]
    layout = Layout(
        store_side,
        zone_side,
        store,
        zone,
        pair[:, unknown],
        by_pair,
        computes_distance,
        min_distance,
    )
    return sample, layout


def given_distances(table: pd.DataFrame) -> Floats:
    lengths = as_numbers(get_column(table, DISTANCE, "the formula"))
    if (negative := lengths < 0).any():
        raise InputError(f"Column {DISTANCE!r} is negative in {name_rows(table.index, negative)}.")
    return lengths


def _locate(
    table: pd.DataFrame, role: str, column: Any, coords: Any, geographic: bool | None
) -> _Located:
    ids = encode_ids(get_column(table, column, role))
    coordinates = Coordinates.find(table, coords, geographic, f"{role}_coords")
    xy = locations_by_id(ids, coordinates.read(table), role)
    found = np.isfinite(xy.sum(axis=1))
    codes = np.append(np.where(found, np.cumsum(found) - 1, -1), -1)[ids.codes]
    unusable = {f"missing {column}": ids.codes < 0, f"missing {role} coordinates": codes < 0}
    return _Located(column, coordinates, Ids(codes, ids.labels[found]), xy[found], unusable)


def _check_sides(stores: _Located, zones: _Located) -> None:
    if stores.column == zones.column:
        raise InputError(f"store and zone both name {stores.column!r}; they need a column each.")
    if stores.coordinates.columns == zones.coordinates.columns:
        raise InputError("store_coords and zone_coords name the same columns; they need two each.")
    if stores.coordinates.geographic != zones.coordinates.geographic:
        raise InputError(
            "The names of store_coords and zone_coords disagree on whether they are degrees. Give "
            "both in one system, and pass geographic=True or False."
        )


def _side(located: _Located, table: pd.DataFrame, regressors: list[str]) -> Side:
    """The side, with each regressor that takes one value for each of its ids."""
    codes, traits = located.ids.codes, {}
    for name in regressors:
        column = table[name]
        values = pd.factorize(column)[0]
        rows = np.flatnonzero((codes >= 0) & ~is_missing(column))
        witness: Ints = np.full(len(located.xy), -1)
        witness[codes[rows]] = rows
        if (values[rows] == values[witness[codes[rows]]]).all():
            traits[name] = column.reset_index(drop=True).reindex(witness).array
    frame = pd.DataFrame(traits, index=located.ids.labels)
    return Side(located.column, located.coordinates, located.xy, frame)

"""The rows that a user asks to have predicted, as places, periods and regressors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from spcore.arrays import Floats, Ints
from spcore.kriging.field import Sites
from spmarket.exceptions import InputError, listing
from spmarket.intake.coordinates import locations_by_id
from spmarket.intake.design import Design
from spmarket.intake.ids import Ids, encode_ids, locate_ids
from spmarket.intake.table import get_column, has_column, is_missing, name_rows
from spmarket.intake.terms import term_columns
from spmarket.kriging.panel import Grid, Panel, mean_columns
from spmarket.kriging.priors import MOST_REACH

# A fitted market may be given again this share of the markets' extent away from where it was.
_SAME_PLACE = 1e-4


class Places(NamedTuple):
    """Row r is at place `codes[r]`: a fitted market, or after those one of `sites`.

    `covariates` has, for each field of coefficients, the columns of its mean at `sites`.
    """

    codes: Ints
    sites: Sites
    covariates: list[Floats]


def read_places(grid: Grid, table: pd.DataFrame) -> Places:
    """A row is in a fitted market if its id says so. Any other is a new place."""
    panel = grid.panel
    ids = Ids(np.full(len(table), -1), pd.Index([]))
    if has_column(table, panel.market_column):
        ids = encode_ids(get_column(table, panel.market_column, "market"))
    codes = _by_row(ids, panel.markets)
    new = codes < 0
    xy = _read_locations(panel, table, ids, codes)
    points = panel.to_plane(xy[new])
    _check_reach(panel, points, table.index[new])

    hosts = np.zeros(len(points), dtype=np.int64)
    if panel.retailers is not None:
        hosts = _by_row(ids, panel.retailers._markets)[new]
        hosts[hosts < 0] = nearest_hosts(panel, points[hosts < 0])
    values = np.empty((len(points), 0 if panel.covariates is None else len(panel.covariates.names)))
    if panel.covariates is not None and new.any():
        values = panel.covariates.matrix(table[new])
    # Rows that agree on all of these have the same answer, whatever their ids.
    keys = pd.DataFrame(np.column_stack([points, hosts, values]))
    place = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(place, return_index=True)[1]
    codes[new] = len(panel.markets) + place
    covariates = mean_columns(panel, grid.terms, values[first], len(first))
    return Places(codes, Sites(points[first], hosts[first]), [z for _, z in covariates.values()])


def read_regressors(
    design: Design, grid: Grid, table: pd.DataFrame, codes: Ints, periods: Ints
) -> tuple[Floats, Floats]:
    """The regressors (terms x rows, NaN where not given) and the centred controls."""
    stand_ins, absent = {}, {}
    for name in design.parsed.regressor_columns:
        # Each term is evaluated where its own columns are given; a fitted value fills the rest.
        usual = design.frame[name].iloc[0]
        if has_column(table, name):
            column = get_column(table, name, "the formula")
            absent[name] = is_missing(column)
            stand_ins[name] = column.astype(object).mask(absent[name], usual).infer_objects().array
        else:
            absent[name], stand_ins[name] = np.ones(len(table), bool), [usual] * len(table)
    x = np.ones((len(table), 1))
    if stand_ins:
        x = design.matrix(pd.DataFrame(stand_ins, index=table.index))
    for term, places in design.spec.term_indices.items():
        for name in term_columns(term):
            x[np.ix_(absent[name], places)] = np.nan

    regressors = x.T[[design.names.index(name) for name in grid.terms]]
    controls = x.T[[design.names.index(name) for name in grid.panel.controls]]
    controls -= grid.control_means[:, None]
    for name, values, known in zip(
        grid.panel.controls, controls, grid.control_columns, strict=True
    ):
        lacking = np.isnan(values)
        values[lacking] = _recorded(grid, known, codes[lacking], periods[lacking])
        if np.isnan(values).any():
            raise InputError(
                f"The control {name!r} is missing in {name_rows(table.index, np.isnan(values))}. "
                "Controls have no equation to predict them from, so give their values."
            )
    return regressors, controls


def _recorded(grid: Grid, panel: Floats, codes: Ints, periods: Ints) -> Floats:
    """A control as the data have it: in that cell, or in that period if it is common to all."""
    values = np.where(grid.observed, panel, np.nan)
    high, low = np.fmax.reduce(values, axis=0), np.fmin.reduce(values, axis=0)
    common = high if not (high > low).any() else np.full(len(high), np.nan)
    values = np.vstack([np.where(grid.observed, values, common), common])
    inside = (periods >= 0) & (periods < len(common))
    return np.where(inside, values[np.minimum(codes, len(panel)), periods * inside], np.nan)


def _by_row(ids: Ids, known: pd.Index) -> Ints:
    places = locate_ids(ids.labels, known) if len(ids.labels) else np.empty(0, dtype=np.int64)
    return np.append(places, -1)[ids.codes]


def _read_locations(panel: Panel, table: pd.DataFrame, ids: Ids, codes: Ints) -> Floats:
    """Each row's location; a market's may come from another of its rows, or from the retailers."""
    columns = panel.coordinates.columns
    given = panel.coordinates.is_in(table)
    xy = panel.coordinates.read(table) if given else np.full((len(table), 2), np.nan)
    nowhere = np.full((1, 2), np.nan)
    sources = [np.vstack([locations_by_id(ids, xy, "market"), nowhere])[ids.codes]]
    if panel.retailers is not None and panel.retailers._xy is not None:
        listed = _by_row(ids, panel.retailers._markets)
        sources.append(np.vstack([panel.retailers._xy, nowhere])[listed])
    for source in sources:
        xy = np.where(np.isnan(xy).any(axis=1, keepdims=True), source, xy)

    fitted = codes >= 0
    gaps = np.hypot(*(panel.to_plane(xy[fitted]) - panel.sites.points[codes[fitted]]).T)
    if (moved := gaps > _SAME_PLACE * panel.sites.extent + 1e-9).any():
        raise InputError(
            f"Market {listing(panel.markets[np.unique(codes[fitted][moved])])} was fitted at "
            "another location. Give it the same coordinates, or none, or give the new place an id "
            "of its own."
        )
    if (lost := ~fitted & np.isnan(xy).any(axis=1)).any():
        where = "a geometry" if columns is None else f"{columns[0]!r} and {columns[1]!r}"
        raise InputError(
            f"Coordinates are missing in {name_rows(table.index, lost)}. A row needs {where}, "
            f"unless its {panel.market_column!r} is a fitted market."
        )
    return xy


def _check_reach(panel: Panel, points: Floats, index: pd.Index) -> None:
    if panel.kernel != "bessel" or not any("distance" in c for c in panel.components.values()):
        return
    if (far := 2 * np.hypot(*points.T) > 0.999 * MOST_REACH * panel.sites.extent).any():
        raise InputError(
            f"The place in {name_rows(index, far)} is {MOST_REACH} or more times as far from the "
            "markets' centre as any of them. Check that its coordinates are in the same units."
        )


def nearest_hosts(panel: Panel, points: Floats) -> Ints:
    """Of the listed markets with a known location, the nearest; on a tie, the first by id."""
    retailers = panel.retailers
    assert retailers is not None
    known = np.full((len(retailers._markets), 2), np.nan)
    if retailers._xy is not None:
        known = panel.to_plane(retailers._xy)
    known[panel.sites.hosts] = panel.sites.points
    located = np.flatnonzero(~np.isnan(known).any(axis=1))
    distances, nearest = KDTree(known[located]).query(points, min(8, len(located)))
    tied = distances <= distances[:, :1] + 1e-9 * panel.sites.extent
    return located[np.where(tied, nearest, len(located)).min(axis=1)]

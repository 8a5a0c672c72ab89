"""Placing rows among a fit's markets and periods, and predicting them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spcore.response_field import MarketField
from spcore.response_predict import Posterior, Targets
from spmarket.exceptions import InputError, listing
from spmarket.intake.coordinates import locations_by_id
from spmarket.intake.ids import encode_ids, locate_ids
from spmarket.intake.table import get_column, has_column, name_rows
from spmarket.response.intake import Panel
from spmarket.space.weights import Weights, locate_in

if TYPE_CHECKING:
    from spmarket.response.result import MarketResponseResult


def predict_cells(
    result: "MarketResponseResult", table: pd.DataFrame | None
) -> tuple[Floats, Floats]:
    """The mean and variance for each row of `table`, or of the fit."""
    panel, system = result._panel, result._system
    x, market, period, wider = result._design.x, panel.market, panel.period, None
    if table is not None:
        x, (market, wider) = result._design.matrix(table), _place(panel, table)
        period = panel.calendar.locate(get_column(table, panel.time_column, "time"))
    targets = Targets(x, x[:, system.sloped] - system.slope_centres, market, period)
    linear = system.slots[: system.cells.blocks.mean.stop]
    shifts = _square_root(result._estimates.take(linear)[1])

    # The fit's own markets keep its weights, whichever new ones are asked for beside them.
    groups = [(market < len(panel.places.weights), result._posterior)]
    if wider is not None:
        joined = Posterior(system.cells, MarketField(wider.matrix), system.point(result._values))
        groups.append((~groups[0][0], joined))
    mean, variance = np.empty((2, len(x)))
    for rows, posterior in groups:
        if rows.any():
            chosen = Targets._make(part[rows] for part in targets)
            mean[rows], variance[rows] = posterior.predict(chosen, shifts)
    return mean, variance


def _place(panel: Panel, table: pd.DataFrame) -> tuple[Ints, Weights | None]:
    """Each row's market; and, if some are new, weights that list them after the fitted ones."""
    places, ids = panel.places, encode_ids(get_column(table, panel.market_column, "market"))
    if (ids.codes < 0).any():
        raise InputError(f"The market is missing in {name_rows(table.index, ids.codes < 0)}.")
    if not places.from_coordinates:
        hint = "Fit with weights that list the markets to be predicted too."
        return locate_in(places.weights, ids.labels, hint)[ids.codes], None
    place = locate_ids(ids.labels, places.ids)
    unseen = np.flatnonzero(place < 0)
    if len(unseen) == 0:
        return place[ids.codes], None
    assert places.coordinates is not None and places.xy is not None
    located = np.full((len(unseen), 2), np.nan)
    if all(has_column(table, name) for name in places.coordinates.columns or ()):
        located = locations_by_id(ids, places.coordinates.read(table), "market")[unseen]
    if (lost := np.isnan(located).any(axis=1)).any():
        raise InputError(
            f"The fit does not know market {listing(ids.labels[unseen][lost])}. Check the "
            "spelling, or give a new market's coordinates."
        )
    place[unseen] = len(places.ids) + np.arange(len(unseen))
    xy, geographic = np.vstack([places.xy, located]), places.coordinates.geographic
    return place[ids.codes], Weights.voronoi(xy, np.arange(len(xy)), geographic=geographic)


def _square_root(cov: Floats) -> Floats:
    """Rows whose outer products add up to `cov`, in whatever units."""
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    return (axes[:, sizes > 0] * np.sqrt(sizes[sizes > 0])).T * scale

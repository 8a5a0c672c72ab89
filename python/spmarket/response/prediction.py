"""Placing rows among a fit's markets and periods, and predicting them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spcore.arrays import Floats
from spcore.response.field import MarketField
from spcore.response.prediction import Posterior, Targets
from spmarket.intake.ids import complete_ids
from spmarket.intake.table import get_column
from spmarket.space.places import place_rows

if TYPE_CHECKING:
    from spmarket.response.result import MarketResponseResult


def predict_cells(
    result: "MarketResponseResult", table: pd.DataFrame | None
) -> tuple[Floats, Floats]:
    """The mean and variance for each row of `table`, or of the fit."""
    panel, system = result._panel, result._system
    x, market, period, wider = result._design.x, panel.market, panel.period, panel.places.weights
    if table is not None:
        x, ids = result._design.matrix(table), get_column(table, panel.market_column, "market")
        market, wider = place_rows(panel.places, table, complete_ids(ids, "market"), "market")
        period = panel.calendar.locate(get_column(table, panel.time_column, "time"))
    targets = Targets(x, x[:, system.sloped] - system.slope_centres, market, period)
    linear = system.slots[: system.cells.blocks.mean.stop]
    shifts = _square_root(result._estimates.take(linear)[1])

    # The fit's own markets keep its weights, whichever new ones are asked for beside them.
    groups = [(market < len(panel.places.weights), result._posterior)]
    if wider is not panel.places.weights:
        joined = Posterior(system.cells, MarketField(wider.matrix), system.point(result._values))
        groups.append((~groups[0][0], joined))
    mean, variance = np.empty((2, len(x)))
    for rows, posterior in groups:
        if rows.any():
            chosen = Targets._make(part[rows] for part in targets)
            mean[rows], variance[rows] = posterior.predict(chosen, shifts)
    return mean, variance


def _square_root(cov: Floats) -> Floats:
    """Rows whose outer products add up to `cov`, in whatever units."""
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    return (axes[:, sizes > 0] * np.sqrt(sizes[sizes > 0])).T * scale

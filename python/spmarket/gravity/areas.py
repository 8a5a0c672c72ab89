"""Trade areas: how far each store must reach for a share of its sales."""

import numpy as np
import pandas as pd

from spcore.arrays import Floats, Ints
from spmarket.gravity.fitted import Fitted
from spmarket.intake.design import Design
from spmarket.results.prediction import inverse_link


def trade_areas(design: Design, fitted: Fitted, share: float) -> pd.DataFrame:
    layout, undo = fitted.layout, inverse_link(design)
    lengths = layout.distance(layout.stores.xy[fitted.store], layout.zones.xy[fitted.zone])
    order = np.lexsort((lengths, fitted.store))
    stores, starts = np.unique(fitted.store[order], return_index=True)
    modelled, observed = (
        np.maximum(undo(values), 0.0) for values in (fitted.x @ fitted.beta, fitted.y)
    )

    def area(rows: Ints) -> tuple[float, int, float, float]:
        radius = _radius(lengths[rows], modelled[rows], share)
        inside = int(np.count_nonzero(lengths[rows] <= radius * (1 + 1e-9)))
        return radius, inside, _radius(lengths[rows], observed[rows], share), observed[rows].sum()

    areas = [area(rows) for rows in np.split(order, starts[1:])]
    return pd.DataFrame(
        areas, layout.stores.ids[stores], ["radius", "zones", "observed_radius", "sales"]
    )


def _radius(lengths: Floats, sales: Floats, share: float) -> float:
    reached = np.cumsum(sales)
    return float(lengths[np.searchsorted(reached, share * reached[-1] * (1 - 1e-12))])

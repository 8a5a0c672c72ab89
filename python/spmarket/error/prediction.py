"""Placing new units among the fitted ones, and kriging their errors."""

import numpy as np
import pandas as pd
from scipy import sparse

from spcore.arrays import Floats, Ints
from spcore.autoregression import SpatialFilter
from spcore.factor import factorize
from spmarket.error.intake import Units
from spmarket.exceptions import InputError
from spmarket.intake.ids import Ids, complete_ids, number_ids
from spmarket.intake.table import get_column, has_column
from spmarket.space.places import Places, place_rows
from spmarket.space.weights import Weights, locate_in


def spatial_filter(weights: Weights, lam: float) -> sparse.csr_array:
    return SpatialFilter(weights.matrix).matrix(lam)


def krige(
    columns: Floats, lam: float, weights: Weights, extended: Weights
) -> tuple[Floats, Floats]:
    """Conditional means and variances (over sigma^2) of the fitted units, then the new ones."""
    fitted = len(columns)
    b = spatial_filter(weights, lam)
    own = b.multiply(b).sum(axis=0)
    mean, variance = columns - b.T @ (b @ columns) / own[:, None], 1 / own
    if len(extended) == fitted:
        return mean, variance
    b = spatial_filter(extended, lam).tocsc()
    precision = factorize(b[:, fitted:].T @ b[:, fitted:], symmetric=True)
    added = -precision.solve(b[:, fitted:].T @ (b[:, :fitted] @ columns))
    return np.vstack([mean, added]), np.append(variance, precision.inverse_diagonal())


def place_units(units: Units, table: pd.DataFrame) -> tuple[Ints, Weights]:
    """Each row's unit, in weights that list the fitted units and then the new ones."""
    ids = _read_ids(units, table)
    if units.whole is None:
        places = Places(units.weights, units.coordinates, units.xy, True)
        return place_rows(places, table, ids, "unit")
    place = number_ids(ids.labels, units.weights.ids)
    unseen = ids.labels[place >= len(units.order)]
    if len(unseen) == 0:
        return place[ids.codes], units.weights
    rows = np.concatenate([locate_in(units.whole, i) for i in (units.weights.ids, unseen)])
    return place[ids.codes], units.whole.subset(units.whole.ids[rows])


def _read_ids(units: Units, table: pd.DataFrame) -> Ids:
    if units.key == "position" and units.whole is not None:
        raise InputError(
            "A bare matrix has no ids, so new rows cannot be placed in it. Fit with unit= and "
            "spm.Weights, or with coords=."
        )
    if units.key == "position" or (units.whole is None and not has_column(table, units.column)):
        assert units.coordinates is not None
        units.coordinates.read(table, complete=True)  # without ids, each row is a new place
        return Ids(np.arange(len(table)), pd.Index([f"\0{row}" for row in range(len(table))]))
    by_index = units.key == "index"
    return complete_ids(
        table.index if by_index else get_column(table, units.column, "unit"), "unit"
    )

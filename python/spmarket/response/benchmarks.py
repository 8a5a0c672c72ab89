"""The estimators that the model is compared with. Each returns a slope for each marketing
variable, NaN where the data do not determine it."""

import numpy as np
from scipy import sparse

from spcore.arrays import Floats
from spmarket.response.system import System

# A singular value below this share of the largest is zero.
_RANK = 1e-9


def ols_slopes(system: System) -> Floats:
    cells = system.cells
    return _least_squares(cells.regressors[None], cells.y[None])[0, system.marketing]


def iv_slopes(system: System, weights: Floats | sparse.csr_array) -> Floats:
    """Two-stage least squares, with the neighbours' mean in the same period as the instrument.

    A cell none of whose neighbours is observed has no instrument, and is left out.
    """
    cells, columns = system.cells, system.marketing
    grid = np.zeros((weights.shape[0], len(system.panel.calendar), len(columns) + 1))
    grid[cells.market, cells.period, :-1] = cells.regressors[:, columns]
    grid[cells.market, cells.period, -1] = 1.0
    sums = (weights @ grid.reshape(len(grid), -1)).reshape(grid.shape)[cells.market, cells.period]
    kept = sums[:, -1] > 0
    if not kept.any():
        return np.full(len(columns), np.nan)
    x, instruments = cells.regressors[kept], cells.regressors[kept]
    instruments[:, columns] = sums[kept, :-1] / sums[kept, -1:]
    basis, sizes, _ = np.linalg.svd(instruments / _lengths(instruments), full_matrices=False)
    basis = basis[:, sizes > _RANK * sizes[0]]
    return _least_squares((basis.T @ x)[None], (cells.y[kept] @ basis)[None])[0, columns]


def within_slopes(system: System) -> Floats:
    """Each market's own least squares over its periods (markets with cells x variables)."""
    cells = system.cells
    _, first, counts = np.unique(cells.market, return_index=True, return_counts=True)
    slopes = np.empty((len(first), len(system.marketing)))
    for count in np.unique(counts):
        rows = first[counts == count, None] + np.arange(count)
        x = np.concatenate([cells.regressors[rows], np.ones((*rows.shape, 1))], axis=2)
        slopes[counts == count] = _least_squares(x, cells.y[rows])[:, system.marketing]
    return slopes


def column_means(values: Floats) -> Floats:
    """Of the values that are not NaN; NaN for a column with none."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), np.nan)


def _lengths(x: Floats) -> Floats:
    lengths = np.sqrt((x * x).sum(axis=-2, keepdims=True))
    return np.where(lengths > 0, lengths, 1.0)


def _least_squares(x: Floats, y: Floats) -> Floats:
    """For stacks x (m x n x k) and y (m x n). A coefficient that others can mimic is NaN."""
    lengths = _lengths(x)
    left, sizes, right = np.linalg.svd(x / lengths, full_matrices=False)
    kept = sizes > _RANK * sizes[:, :1]
    along = np.einsum("mnr,mn->mr", left, y) / np.where(kept, sizes, np.inf)
    determined = np.einsum("mr,mrk->mk", kept, right**2) > 1 - 1e-8
    return np.where(determined, np.einsum("mr,mrk->mk", along, right) / lengths[:, 0], np.nan)

"""Moran's test on each cross-section (Bronnenberg and Mahajan 2001, Table 2)."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import ndtr

from spcore.arrays import Floats, Ints
from spmarket.response.intake import term_label
from spmarket.response.system import System
from spmarket.space.weights import Weights


def moran_by_period(system: System, response: str) -> pd.DataFrame:
    cells, panel = system.cells, system.panel
    variables = [response, *map(term_label, panel.marketing)]
    found: list[list[tuple[float, float, float, str]]] = [[] for _ in variables]
    periods, cross_sections = split_by_period(cells.period)
    for rows in cross_sections:
        weights = weights_among(panel.places.weights, cells.market[rows])
        x, ones = cells.regressors[rows], np.ones((len(rows), 1))
        found[0].append(_residual_moran(cells.y[rows], np.hstack([ones, x]), weights))
        for tests, column in zip(found[1:], system.marketing, strict=True):
            tests.append(_residual_moran(x[:, column], ones, weights))
    index = pd.MultiIndex.from_product(
        [variables, panel.calendar.labels[periods]], names=["variable", "period"]
    )
    return pd.DataFrame([row for rows in found for row in rows], index, ["I", "z", "p", "note"])


def split_by_period(period: Ints) -> tuple[Ints, list[Ints]]:
    """The periods that have cells, and the cells of each."""
    order = np.argsort(period, kind="stable")
    periods, starts = np.unique(period[order], return_index=True)
    return periods, np.split(order, starts[1:])


def weights_among(weights: Weights, markets: Ints) -> sparse.csr_array:
    """The weights cut to some markets, in rising order; standardised ones are scaled again."""
    if len(markets) == len(weights):
        return weights.matrix
    return weights.subset(weights.ids[markets]).matrix


def _residual_moran(y: Floats, x: Floats, w: sparse.csr_array) -> tuple[float, float, float, str]:
    """I of least-squares residuals, with its exact moments under normality (Cliff and Ord 1981).

    With M the residual maker, A = (W + W') / 2 and f degrees of freedom, e'Ae / e'e has the mean
    tr(MA) / f and the second moment (2 tr(MAMA) + tr(MA)^2) / (f (f + 2)).
    """
    basis = linalg.orth(x / np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny), rcond=1e-10)
    residuals, freedom = y - basis @ (basis.T @ y), len(y) - basis.shape[1]
    if freedom < 2 or w.nnz == 0:
        return np.nan, np.nan, np.nan, "too few markets, or no neighbours among them"
    if np.abs(residuals).max() <= 1e-12 * np.abs(y).max():
        return np.nan, np.nan, np.nan, "nothing varies"
    both = (w + w.T) / 2
    lagged = both @ basis
    inner = basis.T @ lagged
    mean = -np.trace(inner) / freedom
    square = (both.data**2).sum() - 2 * (lagged**2).sum() + (inner**2).sum()
    variance = (2 * square + np.trace(inner) ** 2) / (freedom * (freedom + 2)) - mean**2
    ratio = residuals @ (w @ residuals) / (residuals @ residuals)
    # When all markets neighbour each other equally, I is its mean whatever the values.
    z = (ratio - mean) / np.sqrt(variance) if variance > 1e-9 * mean**2 else 0.0
    return float(ratio * len(y) / w.sum()), float(z), float(2 * ndtr(-abs(z))), ""

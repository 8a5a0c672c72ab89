"""Moran's test of spatial autocorrelation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from spcore.arrays import Floats
from spmarket.exceptions import InputError, listing
from spmarket.intake.table import as_numbers
from spmarket.space.weights import as_weights


class Moran(NamedTuple):
    """Moran's I, its z-score under normality, and the two-sided p-value."""

    I: float  # noqa: E741
    z: float
    p: float


def moran(values: Any, weights: Any) -> Moran:
    """Whether neighbours' values are alike.

    A Series or a dict is matched to the weights by id, and the weights are cut to its ids.
    An array must be in the order of `weights.ids`.
    """
    weights = as_weights(weights)
    if isinstance(values, pd.Series | dict):
        series = pd.Series(values)
        weights = weights.subset(series.index)
    elif np.shape(values) == (len(weights),):
        series = pd.Series(np.asarray(values), weights.ids)
    else:
        raise InputError(
            f"values must hold one number for each of the weights' {len(weights):,} places, not "
            f"the shape {np.shape(values)}."
        )
    numbers = as_numbers(series.rename("values"))
    if (bad := ~np.isfinite(numbers)).any():
        raise InputError(
            f"values are missing or infinite for {listing(series.index[bad])}. Pass a Series "
            "without them."
        )
    return moran_test(numbers, weights.matrix)


def moran_test(values: Floats, matrix: sparse.csr_array) -> Moran:
    both = matrix + matrix.T
    s1, s2 = float((both.data**2).sum()) / 2, float((both.sum(axis=1) ** 2).sum())
    return moran_from_sums(values, matrix @ (values - values.mean()), float(matrix.sum()), s1, s2)


def moran_from_sums(values: Floats, lagged: Floats, s0: float, s1: float, s2: float) -> Moran:
    """From W (values - mean), s0 = sum W, s1 = sum (W + W')^2 / 2 and s2 = |(W + W') 1|^2."""
    n, centred = len(values), values - values.mean()
    if s0 == 0 or n < 3:
        raise InputError("Moran's I needs at least three places, some of them neighbours.")
    if np.ptp(values) == 0:
        raise InputError("Moran's I is undefined for values that are all the same.")
    statistic, expected = n / s0 * float(centred @ lagged / (centred @ centred)), -1 / (n - 1)
    variance = (n * n * s1 - n * s2 + 3 * s0 * s0) / ((n * n - 1) * s0 * s0) - expected**2
    # When all places neighbour each other equally, I is its expectation whatever the values.
    z = (statistic - expected) / np.sqrt(variance) if variance > 1e-9 * expected**2 else 0.0
    return Moran(statistic, float(z), float(2 * ndtr(-abs(z))))

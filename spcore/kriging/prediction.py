"""Conditional moments of the market kriging model, given one draw of everything unknown.

Places count the fitted markets first, and then a `Field`'s targets. Periods count from the first
fitted one, and may lie before it or after the last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spcore.arrays import Bools, Floats, Ints
from spcore.kriging.field import Field, Kriged
from spcore.kriging.series import GappedPanel


class Moments(NamedTuple):
    mean: Floats
    variance: Floats

    def times(self, other: "Moments") -> "Moments":
        """Of the product with an independent variable."""
        spread = self.variance * (other.variance + other.mean**2) + self.mean**2 * other.variance
        return Moments(self.mean * other.mean, spread)


class Mixture:
    """The mean and variance of an equal mixture, gathered one part at a time."""

    def __init__(self) -> None:
        self._count = 0

    def add(self, part: Moments) -> None:
        if self._count == 0:
            self._first = part.mean
            self._sums = np.zeros((2, *part.mean.shape))
        gap = part.mean - self._first
        self._sums += [gap, gap**2 + part.variance]
        self._count += 1

    def moments(self) -> Moments:
        gap, square = self._sums / self._count
        return Moments(self._first + gap, np.maximum(square - gap**2, 0))


def field_moments(field: Field, values: Floats, means: Floats) -> Moments:
    """A field at every place, from its `values` in the fitted markets and its `means` at all."""
    fitted = len(values)
    if len(means) == fitted:
        return Moments(values, np.zeros(fitted))
    kriged = field.krige((values - means[:fitted])[:, None])
    mean = np.concatenate([values, means[fitted:] + kriged.mean[:, 0]])
    return Moments(mean, np.concatenate([np.zeros(fitted), kriged.left]))


def centre_moments(field: Field, centres: Floats) -> Moments:
    """A regressor's mean at every place, by ordinary kriging of the fitted markets' `centres`.

    They are given the shape of the field's covariance, with a mean and a scale of their own.
    """
    columns = np.column_stack([centres - centres.mean(), np.ones(len(centres))])
    (square, cross), (_, weight) = columns.T @ field.solve(columns)
    scale = max(square - cross**2 / weight, 0) / (len(centres) - 1)
    kriged = field.krige(columns)
    rest = 1 - kriged.mean[:, 1]
    mean = centres.mean() + kriged.mean[:, 0] + rest * cross / weight
    variance = scale * (kriged.left + rest**2 / weight)
    return Moments(np.append(centres, mean), np.append(np.zeros(len(centres)), variance))


def series_moments(
    field: Field,
    rho: float,
    panel: Floats,
    places: Ints,
    periods: Ints,
    centres: Floats | None = None,
) -> Moments:
    """An AR(1) panel at some cells, given all its other cells (equations 12 and 13).

    Without `centres` its mean is zero. With them each market has an unknown level, and the answer
    is a departure: from `centres` in a fitted market, and from its own mean over the fitted
    periods in any other.
    """
    fitted, length = panel.shape
    distinct, column = np.unique(periods, return_inverse=True)
    nearest = np.clip(distinct, 0, length - 1)
    carry = rho ** np.abs(distinct - nearest)
    series = GappedPanel(np.ones((1, length), dtype=bool), rho)
    own_weight = series.precision_diagonal()[0]
    # Per unit of innovation variance: the error of a forecast, and the variance of a cell.
    ahead, whole = (1 - carry**2) / (1 - rho**2), np.full(len(distinct), 1 / (1 - rho**2))
    levels = origins = offsets = np.zeros((fitted, 1))
    if centres is not None:
        pull = series.precision_times(np.ones((1, length)))[0]
        levels = panel @ pull[:, None] / pull.sum()
        origins, offsets = panel.mean(axis=1, keepdims=True), centres[:, None]
        ahead += (1 - carry) ** 2 / pull.sum()
        own_weight -= pull**2 / pull.sum()
        # shared[t] is the correlation of period t with the mean over the fitted periods.
        running = np.cumsum(rho ** np.arange(length))
        shared = (running + running[::-1] - 1) / length
        whole *= 1 - 2 * carry * shared[nearest] + shared.mean()

    forecast = levels + carry * (panel[:, nearest] - levels)
    kriged = Kriged(np.empty((0, len(distinct))), np.empty(0), np.empty(0))
    if (places >= fitted).any():
        kriged = field.krige(forecast - origins)
    mean = np.vstack([forecast - offsets, kriged.mean])[places, column]
    variance = np.append(field.variances, kriged.explained)[places] * ahead[column]
    variance += np.append(np.zeros(fitted), kriged.left)[places] * whole[column]

    if (inside := (places < fitted) & (periods >= 0) & (periods < length)).any():
        at = places[inside], periods[inside]
        variance[inside] = 1 / (field.precisions[at[0]] * own_weight[at[1]])
        in_time = series.precision_times((panel - levels)[:, None])[:, 0]
        mean[inside] -= field.solve(in_time)[at] * variance[inside]
    return Moments(mean, variance)


def leave_one_out(
    shocks: Field,
    rho: float,
    residuals: Floats,
    observed: Bools,
    columns: Floats,
    fields: Sequence[Field],
    departures: Floats,
) -> Moments:
    """What each observed cell falls short of its prediction from all others, and the variance.

    The market's own coefficients and missing cells are integrated out, so that they cannot carry
    the cell's value. `departures` are the `fields` less their means, and `columns` their panels.
    """
    series, precision = GappedPanel(observed, rho), shocks.precisions[:, None]
    own = shocks.solve(residuals) / precision
    for field, departure, column in zip(fields, departures, columns, strict=True):
        own += column * field.solve(departure[:, None]) / field.precisions[:, None]
    weighted = (precision * series.precision_times(columns)).transpose(1, 2, 0)
    information = columns.transpose(1, 0, 2) @ weighted
    np.einsum("ikk->ki", information)[:] += [field.precisions for field in fields]
    gain = weighted @ np.linalg.inv(information)
    score = precision * series.precision_times(own)
    score -= np.einsum("itk,ik->it", gain, np.einsum("itk,it->ik", weighted, own))
    diagonal = precision * series.precision_diagonal() - (gain * weighted).sum(axis=2)
    variance = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=observed)
    return Moments(-score * variance, variance)


def marginal_loglik(
    shocks: Field, rho: float, departures: Floats, columns: Floats, fields: Sequence[Field]
) -> float:
    """The log-density of a panel's `departures` from its mean, NaN where missing, with the fields
    and the missing cells integrated out. It factors one row for each of those."""
    markets, length = departures.shape
    gaps = np.nonzero(np.isnan(departures))
    values, identity = np.nan_to_num(departures), np.eye(markets)
    # A missing cell is a coefficient with a flat prior, on a series that is 1 in that period.
    owner = np.concatenate([np.tile(np.arange(markets), len(columns)), gaps[0]])
    basis = np.vstack([*columns, gaps[1][:, None] == np.arange(length)])
    series = GappedPanel(np.ones((1, length), dtype=bool), rho)
    basis, values = series.whiten(basis[:, None])[:, 0], series.whiten(values[:, None])[:, 0]
    information = shocks.solve(identity)[np.ix_(owner, owner)] * (basis @ basis.T)
    for number, field in enumerate(fields):
        block = slice(number * markets, (number + 1) * markets)
        information[block, block] += field.solve(identity)
    weighted, root = shocks.solve(values), np.linalg.cholesky(information)
    score = linalg.solve_triangular(root, (basis * weighted[owner]).sum(axis=1), lower=True)
    logdet = length * shocks.logdet - markets * np.log(1 - rho**2)
    logdet += sum(field.logdet for field in fields) + 2 * np.log(root.diagonal()).sum()
    squares = (values * weighted).sum() - score @ score
    return float(-((departures.size - len(gaps[0])) * np.log(2 * np.pi) + logdet + squares) / 2)

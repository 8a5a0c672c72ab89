"""Each market's own AR(1) series, with gaps. Panels are (...,) markets x periods."""

from typing import NamedTuple

import numpy as np

from spcore.arrays import Bools, Floats

# A column that keeps less than this share of its length beside the others has no estimate.
_COLLINEAR = 1e-7


class GappedPanel:
    """Psi^-1 over the observed cells, for unit innovations. rho may differ by market.

    Missing cells must hold finite values, which are ignored, and come back as zeros.
    """

    def __init__(self, observed: Bools, rho: Floats | float) -> None:
        self._observed, self._rho = observed, np.reshape(rho, (-1, 1))
        self._periods = np.arange(observed.shape[1])
        self._before, has_before = _previous(observed)
        after, has_after = _previous(observed[:, ::-1])
        self._after = self._periods[-1] - after[:, ::-1]
        self._back = self._rho ** np.abs(self._periods - self._before) * has_before
        self._ahead = self._rho ** np.abs(self._after - self._periods) * has_after[:, ::-1]
        self._weight = np.sqrt((1 - self._rho**2) / (1 - self._back**2)) * observed

    def whiten(self, values: Floats) -> Floats:
        """Independent innovations of unit variance."""
        return (values - self._back * _at(values, self._before)) * self._weight

    def precision_times(self, values: Floats) -> Floats:
        weighted = self.whiten(values) * self._weight
        return (weighted - self._ahead * _at(weighted, self._after)) * self._observed

    def precision_diagonal(self) -> Floats:
        squares = self._weight**2
        return (squares + self._ahead**2 * _at(squares, self._after)) * self._observed

    def interpolate(self, values: Floats) -> Floats:
        """The series, with mean zero, and in each gap its expectation given the rest."""
        back, ahead = self._back, self._ahead
        between = back * (1 - ahead**2) * _at(values, self._before)
        between += ahead * (1 - back**2) * _at(values, self._after)
        return np.where(self._observed, values, between / (1 - (back * ahead) ** 2))


class MarketFits(NamedTuple):
    """`coefficients` and `variances` are columns x markets; the variances are for unit
    innovations, and infinite where the market does not identify the coefficient."""

    coefficients: Floats
    variances: Floats
    residuals: Floats
    innovation_variance: Floats  # NaN for a market with no period to spare


def fit_markets(response: Floats, columns: Floats, rho: Floats | float) -> MarketFits:
    """GLS in each market alone, of a `response` with NaN in its gaps on a stack of panels."""
    observed = ~np.isnan(response)
    series, y = GappedPanel(observed, rho), np.where(observed, response, 0.0)
    x = series.whiten(columns)
    lengths = np.sqrt((x**2).sum(axis=2).max(axis=1))
    lengths[lengths == 0] = 1
    x = x.transpose(1, 2, 0) / lengths
    roots, basis = np.linalg.eigh(x.transpose(0, 2, 1) @ x)
    known = roots > _COLLINEAR**2 * roots[:, -1:]
    inverse_roots = np.divide(1, roots, out=np.zeros_like(roots), where=known)
    inverse = (basis * inverse_roots[:, None]) @ basis.transpose(0, 2, 1)
    products = np.einsum("itk,it->ik", x, series.whiten(y))
    coefficients = (np.einsum("ikl,il->ik", inverse, products) / lengths).T
    lost = (basis**2 * ~known[:, None]).sum(axis=2) > _COLLINEAR
    variances = np.where(lost, np.inf, np.einsum("ikk->ik", inverse) / lengths**2).T
    residuals = (y - np.einsum("ki,kit->it", coefficients, columns)) * observed
    spare = observed.sum(axis=1) - known.sum(axis=1)
    squares = (series.whiten(residuals) ** 2).sum(axis=1)
    return MarketFits(coefficients, variances, residuals, squares / np.where(spare, spare, np.nan))


def lag_correlation(residuals: Floats, observed: Bools, axis: int | None = None) -> Floats:
    """Between neighbouring observed periods, of residuals that are zero in the gaps."""
    earlier, later = residuals[:, :-1] * observed[:, 1:], residuals[:, 1:] * observed[:, :-1]
    squares = (earlier**2 + later**2).sum(axis=axis) / 2
    return np.clip((earlier * later).sum(axis=axis) / np.maximum(squares, 1e-300), -0.99, 0.99)


def _previous(observed: Bools) -> tuple[np.ndarray, Bools]:
    """The last observed period before each cell, and whether there is one."""
    latest = np.maximum.accumulate(np.where(observed, np.arange(observed.shape[1]), -1), axis=1)
    before = np.column_stack([np.full(len(observed), -1), latest[:, :-1]])
    return np.maximum(before, 0), before >= 0


def _at(values: Floats, periods: np.ndarray) -> Floats:
    return values[..., np.arange(len(periods))[:, None], periods]

"""What the cells of a market response system say about its intercepts, slopes and other cells."""

from typing import NamedTuple

import numpy as np

from spcore.arrays import Floats, Ints
from spcore.response.field import MarketField
from spcore.response.likelihood import Cells, Evaluation


class Targets(NamedTuple):
    """Cells whose response is wanted. A period may lie before or after the fitted ones."""

    regressors: Floats
    varying: Floats
    market: Ints
    period: Ints


class Posterior:
    """Each market's standardised intercept and slopes, omega = (mu, b), given all the cells."""

    def __init__(self, cells: Cells, field: MarketField, point: Floats) -> None:
        self._cells, self._point, self._blocks = cells, point, cells.blocks
        self._evaluation = Evaluation(cells.likelihood(field), point)
        self._spatial = bool(point[self._blocks.a].any())
        self._sizes = np.append(point[self._blocks.a][0], point[self._blocks.sigma_slope])

    def effects(self) -> Floats:
        """Each market's departures from the intercept and from the mean slopes (N x 1 + R)."""
        return self._means(self._point) * self._sizes

    def predict(self, targets: Targets, shifts: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of y at each target; a fitted cell's own y is left out.

        The rows of `shifts` move beta and the means; the squares of their effects add to the
        variance. Given omega, the response's error is Markov in time, so that

            u = w_before u_before + w_after u_after + h' omega + N(0, noise)
        """
        cells, market = self._cells, targets.market
        own, fitted, sides, weights, noise = self._neighbors_in_time(targets)

        def loads(varying: Floats) -> Floats:
            return np.column_stack([np.ones(len(varying)), varying]) * self._sizes

        known = loads(cells.varying)
        carried = np.einsum("si,sij->ij", weights, known[sides])
        h, h_own = loads(targets.varying) - carried, known[own] - carried
        # A fitted cell is one independent observation of h_own' omega, and can be taken back.
        left = np.where(fitted, noise - self._covariance(market, h_own, h_own), np.inf)
        shared = self._covariance(market, h, h_own)
        variance = noise + self._covariance(market, h, h) + shared**2 / left

        def mean(point: Floats) -> Floats:
            beta, omega = point[self._blocks.beta], self._means(point)[market]
            errors = cells.y - cells.regressors @ beta
            bridge = (weights * errors[sides]).sum(axis=0)
            surprise = errors[own] - bridge - (h_own * omega).sum(axis=1)
            expected = targets.regressors @ beta + bridge + (h * omega).sum(axis=1)
            return expected - shared / left * surprise

        centre = mean(self._point)
        for shift in shifts:
            moved = self._point.copy()
            moved[: len(shift)] += shift
            variance += (mean(moved) - centre) ** 2
        return centre, variance

    def _means(self, point: Floats) -> Floats:
        """E[omega] at a point that differs from ours in beta and the means alone."""
        _, _, mu, slopes = self._evaluation.reduce(point)
        if self._spatial:
            mu = self._evaluation.precision.solve(mu)
        return np.column_stack([mu, slopes[:, :, 0] - slopes[:, :, 1] * mu[:, None]])

    def _covariance(self, market: Ints, one: Floats, other: Floats) -> Floats:
        """Of one' omega and other' omega, row by row."""
        slopes = self._evaluation.slopes[market]
        total = np.einsum("ir,irs,is->i", one[:, 1:], slopes[:, :, 2:], other[:, 1:])
        if not self._spatial:
            return total
        on_mu = [h[:, 0] - (h[:, 1:] * slopes[:, :, 1]).sum(axis=1) for h in (one, other)]
        return total + self._evaluation.precision.variances()[market] * on_mu[0] * on_mu[1]

    def _neighbors_in_time(self, targets: Targets) -> tuple[Ints, Floats, Ints, Floats, Floats]:
        """Each target's own cell and whether it has one; its market's nearest cells before and
        after (2 x targets), their weights, and the variance that they leave."""
        cells, last = self._cells, len(self._cells.y) - 1
        span = int(cells.period.max()) + 3
        keys = cells.market * span + cells.period + 1
        wanted = targets.market * span + np.clip(targets.period + 1, 0, span - 1)
        place = np.searchsorted(keys, wanted)
        own = np.minimum(place, last)
        fitted = keys[own] == wanted
        beside = np.stack([place - 1, place + fitted])
        sides = np.clip(beside, 0, last)
        present = (sides == beside) & (cells.market[sides] == targets.market)

        rho, sigma = self._point[self._blocks.rho][0], self._point[self._blocks.sigma][0]
        decay = np.where(present, rho ** np.abs(cells.period[sides] - targets.period), 0.0)
        fresh, joint = 1 - decay**2, 1 - decay.prod(axis=0) ** 2
        noise = sigma**2 / (1 - rho**2) * fresh.prod(axis=0) / joint
        return own, fitted, sides, decay * fresh[::-1] / joint, noise

"""The joint likelihood of a response and its marketing variables (Bronnenberg and Mahajan 2001)."""

import math
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from spcore import _response
from spcore.arrays import Floats, Ints, as_floats, as_indices
from spcore.response.field import MarketField, Precision
from spcore.threads import thread_count

# A sum of squares this many times the number of cells would lose digits to cancellation.
_CANCELLING = 100.0


class Blocks(NamedTuple):
    """Where a point keeps each kind of parameter."""

    beta: slice
    mean: slice
    a: slice
    rho: slice
    sigma: slice
    loading: slice
    sigma_slope: slice
    lam: slice


@lru_cache(maxsize=64)
def _find_blocks(regressors: int, marketing: int, varying: int) -> Blocks:
    sizes = regressors, marketing, *[marketing + 1] * 3, marketing, varying, 1
    return Blocks._make(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))


class ResponseLikelihood:
    """The exact log-likelihood of a market response system, with its derivatives.

    A cell is one market in one period; any may be missing. For market i in period t,

        y   = regressors @ beta + a[0] mu_i + varying @ (sigma_slope * b_i) + delta_0
        x_j = mean[j - 1] + a[j] mu_i + delta_j,    for the columns j = 1..P of `marketing`
        delta_j = rho[j] delta_j,t-1 + sigma[j] e_j + loading[j - 1] tau    (no loading for j = 0)

    where (I - lam W) mu, b, e and tau are standard normal and delta is stationary.

    y (n), regressors (n x D), marketing (n x P), varying (n x R, optional): cells, which must be
    sorted by `market` (n rows of W), then by `period` (n whole numbers from 0).
    weights: W (N x N), dense or sparse, non-negative, with a zero diagonal.

    A point is one vector of `size` numbers: beta (D), mean (P), a, rho, sigma (1 + P each),
    loading (P), sigma_slope (R), lam. `blocks` has the slices, under those names. The paper's
    sigma_v is a[0], and its gamma is a[1:] / a[0]. A point outside the model raises ValueError.
    """

    def __init__(
        self,
        y: ArrayLike,
        regressors: ArrayLike,
        marketing: ArrayLike,
        market: ArrayLike,
        period: ArrayLike,
        weights: Any,
        *,
        varying: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        self._field = weights if isinstance(weights, MarketField) else MarketField(weights)
        y = as_floats(y, "y", None)
        n = len(y)
        self._cells = Cells(
            y,
            as_floats(regressors, "regressors", n, None),
            as_floats(marketing, "marketing", n, None),
            np.empty((n, 0)) if varying is None else as_floats(varying, "varying", n, None),
            as_indices(market, "market", self._field.size, n),
            as_indices(period, "period", 2**31 - 1, n),
        )
        self._threads = thread_count(threads)
        self._markets = _response.Markets(*self._cells, self._field.size)
        self.blocks = self._cells.blocks
        self.size: int = self.blocks.lam.stop

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_markets": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._markets = _response.Markets(*self._cells, self._field.size)

    def loglik(self, point: ArrayLike) -> float:
        """The log-likelihood, constants included."""
        return Evaluation(self, as_floats(point, "point", self.size)).loglik

    def loglik_and_gradient(self, point: ArrayLike) -> tuple[float, Floats]:
        evaluation = Evaluation(self, as_floats(point, "point", self.size))
        return evaluation.loglik, evaluation.gradient()

    def hessian(self, point: ArrayLike) -> Floats:
        """The second derivatives of the log-likelihood."""
        return Evaluation(self, as_floats(point, "point", self.size)).derivatives(exact=True)[1]


class Cells(NamedTuple):
    """The arrays of a ResponseLikelihood."""

    y: Floats
    regressors: Floats
    marketing: Floats
    varying: Floats
    market: Ints
    period: Ints

    @property
    def blocks(self) -> Blocks:
        return _find_blocks(
            self.regressors.shape[1], self.marketing.shape[1], self.varying.shape[1]
        )

    def likelihood(self, field: MarketField) -> ResponseLikelihood:
        y, regressors, marketing, varying, market, period = self
        return ResponseLikelihood(y, regressors, marketing, market, period, field, varying=varying)


class Evaluation:
    """The likelihood at one point. With c and z from the markets, and Q = B'B + diag(c),

        -2 loglik = n (1 + P) ln 2 pi + base + ln|Q| - 2 ln|B| - z' Q^-1 z

    and mu has the posterior mean `mean` = Q^-1 z. Where a = 0 nothing is factored.
    """

    def __init__(self, likelihood: ResponseLikelihood, point: Floats) -> None:
        self._owner, self._point, self._lam = likelihood, point[:-1], float(point[-1])
        base, c, z, self.slopes = self.reduce(point)
        if not (math.isfinite(base) and math.isfinite(c.sum() + z.sum())):
            raise LinAlgError("the covariance of the shocks is singular, or out of range")
        self._c, self.mean = c, z
        self._spatial = bool(point[likelihood.blocks.a].any())
        if self._spatial:
            self.mean = self.precision.solve(z)
            explained = float(z @ self.mean)
            if explained > _CANCELLING * len(likelihood._cells.y):
                # Nearly all of base is explained: sum the squares that remain instead.
                base = self.reduce(point, self.mean)[0]
                innovations = self.mean - self._lam * (likelihood._field.lag @ self.mean)
                explained = -float(innovations @ innovations)
            base += self.precision.logdet - explained
        count = len(likelihood._cells.y) + likelihood._cells.marketing.size
        self.loglik = -0.5 * (count * math.log(2 * math.pi) + base)

    def reduce(
        self, point: Floats, centre: Floats | None = None
    ) -> tuple[float, Floats, Floats, Floats]:
        """base, c, z, and the law of each market's slopes given its mu, at any point."""
        return self._owner._markets.reduce(point[:-1], centre, self._owner._threads)

    @cached_property
    def precision(self) -> Precision:
        return self._owner._field.precision(self._lam, self._c)

    def gradient(self) -> Floats:
        owner = self._owner
        variances = self.precision.variances() if self._spatial else self._c
        first = owner._markets.gradient(self._point, self.mean, variances, owner._threads)
        return -0.5 * np.append(first, self._lambda_terms()[0] if self._spatial else 0.0)

    def derivatives(self, *, exact: bool, spatial: bool = True) -> tuple[Floats, Floats]:
        """The gradient and the Hessian. Unless `exact`, a large field's curvature is estimated.

        Without `spatial`, a must be 0, and the Hessian's rows for a and lambda are not computed.
        """
        owner, m = self._owner, self.mean
        variances = self.precision.variances() if spatial else self._c
        first, second, dc, dz = owner._markets.curvature(self._point, m, variances, owner._threads)
        gradient = np.zeros(owner.size)
        gradient[:-1] = first
        if spatial:
            gradient[-1], pull, bend = self._lambda_terms()
            moved = np.empty((len(m), owner.size))  # Q times the derivatives of `mean`
            moved[:, :-1], moved[:, -1] = dz - m[:, None] * dc, pull
            hessian = self.precision.curvature(dc, exact)
            hessian -= 2 * (moved.T @ self.precision.solve(moved))
            hessian[-1, -1] += bend
        else:
            hessian = np.zeros((owner.size, owner.size))
        hessian[:-1, :-1] += second
        return -0.5 * gradient, -0.25 * (hessian + hessian.T)

    def mean_information(self) -> Floats:
        """Minus the Hessian's block for beta and mean, which needs no inverse of Q."""
        owner, linear = self._owner, slice(self._owner.blocks.mean.stop)
        _, second, _, dz = owner._markets.curvature(self._point, self.mean, self._c, owner._threads)
        information, moved = second[linear, linear] / 2, np.ascontiguousarray(dz[:, linear])
        return information - moved.T @ self.precision.solve(moved) if self._spatial else information

    def _lambda_terms(self) -> tuple[float, Floats, float]:
        """The derivative of -2 loglik in lambda, -Q' m and m' Q'' m."""
        lag, m = self._owner._field.lag, self.mean
        lagged = lag @ m
        pull = lagged + lag.T @ (m - 2 * self._lam * lagged)
        return self.precision.slope() - float(m @ pull), pull, 2 * float(lagged @ lagged)

"""Hunneman's (2011) two panels as one dense covariance matrix each."""

import numpy as np
from scipy import optimize

from dense import normal


def cut(w, zones, rescale=True):
    part = w[np.ix_(zones, zones)]
    sums = part.sum(axis=1, keepdims=True)
    return part / np.where(sums > 0, sums, 1) if rescale else part


def unit_cov(w, unit, period, lam, ratio):
    """Over sigma^2, among the listed cells, under the whole W."""
    spatial = normal.autoregressive_cov(w, lam)[np.ix_(unit, unit)]
    return ratio * np.equal.outer(unit, unit) + np.equal.outer(period, period) * spatial


def store_cov(w, store, period, zone, lam, ratio, rescale=True):
    """Over sigma^2, with W cut to the zones listed for each store-period."""
    cov = ratio * np.equal.outer(store, store).astype(float)
    for key in set(zip(store, period, strict=True)):
        rows = np.flatnonzero((store == key[0]) & (period == key[1]))
        cov[np.ix_(rows, rows)] += normal.autoregressive_cov(cut(w, zone[rows], rescale), lam)
    return cov


def profile_loglik(x, y, cov):
    """At the best coefficients and scale."""
    residuals = y - x @ normal.gls(x, y, cov)[0]
    variance = residuals @ np.linalg.solve(cov, residuals) / len(y)
    return normal.log_density(residuals, variance * cov)


def best_loglik(x, y, cov, start, bounds):
    """The highest profile likelihood over the arguments of `cov`."""
    found = optimize.minimize(
        lambda point: -profile_loglik(x, y, cov(*point)),
        start,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-14},
    )
    return -found.fun

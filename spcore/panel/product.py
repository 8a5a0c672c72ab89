"""Quantiles of a logit-normal share times an independent log-normal amount."""

import numpy as np
from scipy.special import log_expit, ndtr, ndtri

from spcore.arrays import Floats

_NODES, _HALVINGS, _ROWS_AT_ONCE = 64, 8, 8192


def log_product_quantile(p: float, centre: Floats, spread: Floats, log_sd: Floats) -> Floats:
    """The p quantile of ln expit(A) + C, for A ~ N(centre, spread^2) and C ~ N(0, log_sd^2).

    The distribution function is an integral over one term of the other's. Gauss-Hermite's rule runs
    over the narrower term, against which the other's is smooth.
    """
    result = np.empty(len(centre))
    # The share's distribution has a sharp edge at one, so it serves until it is twice as wide.
    share_is_narrower = log_expit(centre + spread) - log_expit(centre - spread) <= 4 * log_sd
    for over_share in (True, False):
        chosen = np.flatnonzero(share_is_narrower == over_share)
        for first in range(0, len(chosen), _ROWS_AT_ONCE):
            rows = chosen[first : first + _ROWS_AT_ONCE]
            result[rows] = _solve(p, centre[rows], spread[rows], log_sd[rows], over_share)
    return result


def _solve(p: float, centre: Floats, spread: Floats, log_sd: Floats, over_share: bool) -> Floats:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    nodes, weights = nodes[weights > 1e-10, None], weights[weights > 1e-10] / weights.sum()
    narrow = log_expit(centre + spread * nodes) if over_share else log_sd * nodes

    def excess(value: Floats) -> Floats:
        """How far the probability of `value` is above p, on the scale where it is nearly linear."""
        rest = value - narrow
        if over_share:
            scores = rest / log_sd
        else:
            rest = np.minimum(rest, -1e-300)  # a share is below one
            scores = (rest - np.log(-np.expm1(rest)) - centre) / spread
        return ndtri(np.clip(weights @ ndtr(scores), 1e-300, 1 - 1e-16)) - ndtri(p)

    # Whatever two terms are, these sums of their quantiles bracket the quantile of their sum.
    low, high = (log_expit(centre + spread * z) + log_sd * z for z in ndtri([p / 2, (1 + p) / 2]))
    below, above = excess(low), excess(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        here = excess(middle)
        low, below = np.where(here < 0, (middle, here), (low, below))
        high, above = np.where(here < 0, (high, above), (middle, here))
    return low + (high - low) * below / (below - above)

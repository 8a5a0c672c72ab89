"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021).

Both take one parameter's draws, chains x draws, with at least four draws a chain.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from spcore.arrays import Floats


def split_rhat(draws: Floats) -> float:
    """The larger of the R-hats for location and for spread; infinite if no chain moves."""
    halves = _halves(draws)
    return max(_rhat(_scores(halves)), _rhat(_scores(np.abs(halves - np.median(halves)))))


def effective_draws(draws: Floats) -> float:
    scores = _scores(_halves(draws))
    length = scores.shape[1]
    within, pooled = _variances(scores)
    if pooled == 0:
        return 1.0
    size = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(scores - scores.mean(axis=1, keepdims=True), size)) ** 2
    covariances = fft.irfft(power.mean(axis=0), size)[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive, and fall.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: Floats) -> Floats:
    """Normal scores of the ranks; ties share one."""
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places].reshape(draws.shape)


def _variances(draws: Floats) -> tuple[float, float]:
    length = draws.shape[1]
    within = float(draws.var(axis=1, ddof=1).mean())
    return within, within * (length - 1) / length + float(draws.mean(axis=1).var(ddof=1))


def _rhat(draws: Floats) -> float:
    within, pooled = _variances(draws)
    return float(np.sqrt(pooled / within)) if within > 1e-20 else np.inf

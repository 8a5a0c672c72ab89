"""The best likelihood of many candidate C's at once, with their log-determinants guessed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import NdBSpline, RectBivariateSpline

from spcore.arrays import Floats, Ints
from spcore.gls import combine_gram
from spcore.gravity.logdet import REACH, LogdetSurface, walk_guess
from spcore.gravity.ranks import RankSums
from spcore.gravity.strength import Objective, Strength, filter_terms, split_strength
from spcore.optimize import maximize_each

_TABLE = np.linspace(0, np.sqrt(REACH), 40) ** 2
_GRAM_ENTRIES = 4_000_000

Correction = Callable[[Floats, Floats], Floats]


class Screening(NamedTuple):
    loglik: Floats
    points: Floats
    logdet: Floats  # the guess that `loglik` includes


def screen(
    sums: RankSums,
    omega: Floats,
    objective: Objective,
    strength: Strength,
    correction: Correction,
    points: Floats,
    *,
    explore: bool,
) -> Screening:
    """For rank weights (candidates, ranks), from `points` and, to `explore`, from a grid as well.

    The sums of squares are exact. Coefficients and (lambda, w) are improved in turn, which settles
    in a few rounds because they are nearly uncorrelated.
    """
    traces, scale = sums.trace_of_square(omega), objective.regression.triangle[-1, -1] ** 2
    # Each candidate's Z, CZ and SZ as combinations of the blocks.
    mixes = np.zeros((len(omega), 3, sums.ranks + 2))
    mixes[:, 0, 0], mixes[:, 1, 2:], mixes[:, 2, 1] = 1.0, omega, 1.0
    values, moments = np.full(len(omega), -np.inf), np.empty((len(omega), 3, 3))
    todo, points = np.arange(len(omega)), points.copy()

    def logdet(lam: Floats, w: Floats, trace: Floats) -> Floats:
        return walk_guess(lam * w, trace) + correction(lam, w)

    def profile(at: Floats, which: Ints) -> Floats:
        lam, w = strength.values(at)
        terms = filter_terms(lam, w)
        sse = scale * np.einsum("...i,...i", terms @ moments[todo[which]], terms)
        return logdet(lam, w, traces[todo[which], None]) + objective.loglik(np.maximum(sse, 1e-300))

    for round_ in range(30):
        moments[todo] = _residual_moments(sums, mixes[todo], *strength.values(points[todo]))
        starts = points[todo, None]
        if explore and round_ == 0:
            on_grid = strength.starts[profile(strength.starts[None], todo).argmax(axis=1)]
            starts = np.hstack([starts, on_grid[:, None]])
        points[todo], better, _ = maximize_each(profile, starts, *strength.bounds)
        gain, values[todo] = better - values[todo], better
        # Gains shrink fast: only a candidate that could still reach the top needs another round.
        todo = todo[(gain > 1e-8) & (better + 3 * gain >= values.max() - 1)]
        if len(todo) == 0:
            break
    return Screening(values, points, logdet(*strength.values(points), traces))


def _residual_moments(sums: RankSums, mixes: Floats, lam: Floats, w: Floats) -> Floats:
    """The cross-products (candidates, 3, 3) of r, Cr and Sr, for the GLS residual r at (lam, w)."""
    p, _, k, _ = sums.blocks.shape
    flat = sums.blocks.reshape(p * p, k * k)
    moments = np.empty((len(mixes), 3, 3))
    step = max(_GRAM_ENTRIES // max(p * p, k * k), 1)
    for first in range(0, len(mixes), step):
        part = slice(first, first + step)
        mix = mixes[part]
        gram = combine_gram(
            sums.blocks, np.einsum("ci,cip->cp", filter_terms(lam[part], w[part]), mix)
        )
        residual = np.ones((len(mix), k))
        residual[:, :-1] = -np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[..., 0]
        outer = (residual[:, :, None] * residual[:, None, :]).reshape(len(mix), k * k)
        moments[part] = mix @ (outer @ flat.T).reshape(-1, p, p) @ mix.transpose(0, 2, 1)
    return moments


def tabulate(surface: LogdetSurface) -> Correction:
    """The surface less its guess, as a table that is quick to read at many points."""
    lam, w = split_strength(*np.meshgrid(_TABLE, _TABLE, indexing="ij"))
    values = surface.anywhere(lam, w) - walk_guess(lam * w, surface.dependence.customer_trace)
    *knots, coefficients = RectBivariateSpline(_TABLE, _TABLE, values).tck
    table = NdBSpline(tuple(knots), coefficients.reshape(values.shape), 3)

    def correction(lam: Floats, w: Floats) -> Floats:
        customers = -np.log1p(-lam * w)
        return table(np.stack([customers, -np.log1p(-lam) - customers], axis=-1))

    return correction

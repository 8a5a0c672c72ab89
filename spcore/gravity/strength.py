"""The search over lambda and customer_weight, for one C."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spcore.arrays import Floats
from spcore.gls import Regression, combine_gram
from spcore.gravity.logdet import REACH, LogdetSurface
from spcore.optimize import maximize

_MAX_ROUNDS = 60
_START_T = np.array([0.0, 0.2, 0.6, 1.2, 2.0, 3.0, 4.5, 7.0])
_START_W = np.array([0.0, 0.2, 0.4, 0.6, 0.8, 0.93, 1.0])


class Objective(NamedTuple):
    """`loglik` maps a sum of squares to the log-likelihood without its determinant."""

    regression: Regression
    loglik: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Strength:
    """Which of lambda and w are held, and the coordinates in which the rest is searched.

    A free lambda alone is t = -ln(1 - lambda). With w free too, the data pin lambda w far more
    tightly than either, so a point is -ln(1 - lambda w) and what that leaves of t.
    """

    lam: float | None
    w: float | None

    @property
    def size(self) -> int:
        return (self.lam is None) + (self.w is None)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.zeros(self.size), np.full(self.size, REACH if self.lam is None else 1.0)

    @property
    def starts(self) -> Floats:
        axis = _START_T if self.lam is None else _START_W
        return np.array(list(itertools.product(axis, repeat=self.size)))

    def values(self, points: Floats) -> tuple[Floats, Floats]:
        """lambda and w at points (..., size)."""
        shape = points.shape[:-1]
        if self.lam is not None:
            return np.full(shape, self.lam), points[..., 0] if self.w is None else np.full(
                shape, self.w
            )
        if self.w is not None:
            return -np.expm1(-points[..., 0]), np.full(shape, self.w)
        return split_strength(points[..., 0], points[..., 1])


def split_strength(customers: Floats, stores: Floats) -> tuple[Floats, Floats]:
    """lambda and w from the two parts of t; w is 1 where lambda is 0."""
    lam = -np.expm1(-np.minimum(customers + stores, REACH))
    return lam, np.divide(-np.expm1(-customers), lam, out=np.ones_like(lam), where=lam > 0)


def filter_terms(lam: Floats, w: Floats) -> Floats:
    """The weights of Z, CZ and SZ in BZ, on the last axis."""
    return np.stack([np.ones_like(lam), -lam * w, -lam * (1 - w)], axis=-1)


class StrengthFit(NamedTuple):
    """`loglik` is read from `surface`, which is accurate around the estimate."""

    point: Floats
    lam: float
    w: float
    loglik: float
    converged: bool
    surface: LogdetSurface
    blocks: Floats  # the cross-products of Z, CZ and SZ


def fit_strength(
    surface: LogdetSurface,
    blocks: Floats,
    objective: Objective,
    strength: Strength,
    near: Floats | None = None,
) -> StrengthFit:
    """`near` is a point known to be close to the optimum, which saves determinants."""

    def profile(points: Floats) -> Floats:
        lam, w = strength.values(points)
        sse = objective.regression.sse(combine_gram(blocks, filter_terms(lam, w)))
        return surface(lam, w) + objective.loglik(sse)

    grid = starts = strength.starts
    if near is not None:
        starts = np.vstack([near, grid])
        while surface.improve(*map(float, strength.values(near))):
            pass
    for _ in range(_MAX_ROUNDS):
        optimum = maximize(profile, starts, *strength.bounds)
        lam, w = map(float, strength.values(optimum.point))
        if not (pending := surface.improve(lam, w)):
            break
        starts = np.vstack([optimum.point, grid])
    converged = optimum.converged and not pending
    return StrengthFit(optimum.point, lam, w, optimum.value, converged, surface, blocks)

"""A smooth, costly function modelled from a few exact values, refined where a search ends up."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline
from scipy.special import spence

from spcore.arrays import Floats
from spcore.optimize import Optimum

_MAX_ROUNDS = 40


def planar_logdet(z: ArrayLike, trace_of_square: float) -> Floats:
    """A first guess at ln|I - zW|, usually within a tenth, for W with largest eigenvalue 1.

    A walk in the plane returns after k steps with a chance near 1/k. So tr(W^k) is about
    2 tr(W^2) / k, and the power series sums to a dilogarithm.
    """
    z = np.asarray(z, dtype=float)
    return -2 * trace_of_square * (spence(1 - z) - z)


class Nodes:
    """The points of [lower, upper] at which a function is known, and interpolation among them.

    Three nodes `spacing` apart pin down its value, slope and curvature there. None lie closer
    than half of that, so rounding in the values is not magnified.
    """

    def __init__(self, lower: float, upper: float, spacing: float = 0.01) -> None:
        self.lower, self.upper, self.spacing = lower, upper, spacing
        self.points: list[float] = []

    def add(self, x: float) -> None:
        self.points.append(x)
        self.__dict__.pop("_spline", None)

    @cached_property
    def _spline(self) -> BSpline | None:
        if len(self.points) < 2:
            return None
        order = np.argsort(self.points)
        # Quintic: a cubic's curvature at close nodes would feel the distant ones.
        xs, degree = np.array(self.points)[order], min(len(order) - 1, 5)
        knots = np.concatenate([[xs[0]] * (degree + 1), xs[3:-3], [xs[-1]] * (degree + 1)])
        return make_interp_spline(xs, np.eye(len(order))[order], degree, knots)

    def is_new(self, x: float) -> bool:
        return all(abs(x - point) >= 0.499 * self.spacing for point in self.points)

    def weights(self, x: Floats) -> Floats:
        """Each node's share (last axis) in the value at x: a spline, straight beyond its ends."""
        if self._spline is None:
            return np.ones((*x.shape, len(self.points)))
        inside = np.clip(x, self._spline.t[0], self._spline.t[-1])
        return self._spline(inside) + (x - inside)[..., None] * self._spline(inside, 1)

    def wanted(self, x: float) -> float | None:
        """Where the next value is needed before the interpolation at x can be trusted."""
        if self.is_new(x):
            return x
        near = [point for point in self.points if abs(point - x) <= 2.01 * self.spacing]
        if len(near) >= 3:
            return None
        sides = [min(near) - self.spacing, max(near) + self.spacing]
        sides = [side for side in sides if self.lower <= side <= self.upper and self.is_new(side)]
        return min(sides, key=lambda side: abs(side - x), default=None)


def refine(
    climb: Callable[[], Optimum],
    wanted: Callable[[Floats], float | None],
    evaluate: Callable[[float], None],
) -> Optimum:
    """Climb the model and evaluate where it needs it, until it is trusted at its own optimum."""
    for _ in range(_MAX_ROUNDS):
        optimum = climb()
        node = wanted(optimum.point)
        if node is None:
            return optimum
        evaluate(node)
    return climb()._replace(converged=False)

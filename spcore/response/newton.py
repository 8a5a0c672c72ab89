"""Newton's method in a trust region and a box, for tens of parameters with a known Hessian."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from spcore.arrays import Bools, Floats

MOST_STEPS = 300
# A gain in log-likelihood that is not worth a step: the point is then 1e-5 standard errors off.
_TOLERANCE = 1e-10
# When rounding hides every gain, a point this close to the top still counts as the top.
_STALLED = 1e-5
# An estimated Hessian gives way to the exact one after this many steps.
_ROUGH_STEPS = 15
# A climb is given up when this many times the gain in sight, and then a margin, would not do.
_HOPE, _MARGIN = 3.0, 3.0


class Site(Protocol):
    """A function at one point."""

    value: float

    def derivatives(self, exact: bool) -> tuple[Floats, Floats]: ...


Visited = TypeVar("Visited", bound=Site)


class Summit(NamedTuple, Generic[Visited]):
    point: Floats
    site: Visited
    converged: bool


def climb(
    visit: Callable[[Floats], Visited],
    start: Floats,
    lower: Floats,
    upper: Floats,
    radius: float,
    advance: Callable[[], object] = lambda: None,
    rival: float = -math.inf,
    floor: float = -math.inf,
) -> Summit[Visited]:
    """Maximise from `start`. `visit` may raise LinAlgError where the function has no value.

    Steps are measured in units of the largest curvature seen along each axis, so `radius` counts
    standard errors. The climb stops, not converged, once it is plain that it cannot pass `rival`,
    and does not begin below `floor`.
    """
    point = np.clip(start, lower, upper)
    site, scale = visit(point), np.ones(len(point))
    if site.value < floor:
        return Summit(point, site, False)
    for count in range(MOST_STEPS):
        gradient, hessian = site.derivatives(count >= _ROUGH_STEPS)
        advance()
        scale = np.maximum(scale, np.sqrt(np.abs(hessian.diagonal())))
        model = _Model(
            gradient / scale,
            hessian / (scale * -scale[:, None]),
            (lower - point) * scale,
            (upper - point) * scale,
        )
        tolerance = _TOLERANCE + 1e-14 * abs(site.value)
        while True:
            step, gain = model.step(radius)
            length = math.sqrt(step @ step)
            if 0 <= gain < tolerance or radius < 1e-9:
                promise = gain if radius >= 1 else model.step(1.0)[1]
                return Summit(point, site, promise < max(_STALLED, 10 * tolerance))
            if gain > 0 and site.value + _HOPE * gain + _MARGIN < rival:
                return Summit(point, site, False)
            ratio = -1.0
            if gain > 0:
                trial = np.where(step <= model.below, lower, point + step / scale)
                trial = np.where(step >= model.above, upper, trial)
                try:
                    reached = visit(trial)
                    ratio = (reached.value - site.value) / gain
                except LinAlgError:
                    pass
            if ratio < 0.25:
                radius = min(radius, length) / (2 if ratio > 0 else 4)
            elif ratio > 0.7:
                radius = max(radius, 2 * length)
            if ratio > 1e-3:
                point, site = trial, reached
                break
    return Summit(point, site, False)


class _Model:
    """The gain g's - s'Cs / 2 of a step s between `below` and `above`."""

    def __init__(self, gradient: Floats, curvature: Floats, below: Floats, above: Floats) -> None:
        self.gradient, self.curvature, self.below, self.above = gradient, curvature, below, above

    def step(self, radius: float) -> tuple[Floats, float]:
        """A good step and its gain. What would leave the box is pinned to its wall."""
        gradient, curvature = self.gradient, self.curvature
        free: Bools = np.where(gradient < 0, self.below < 0, self.above > 0)
        step = np.zeros(len(gradient))
        while free.any():
            if free.all():
                step = _ball_step(gradient, curvature, radius)
            else:
                step[free] = 0.0
                pull = (gradient - curvature @ step)[free]
                step[free] = _ball_step(pull, curvature[free][:, free], radius)
            outside = (step < self.below) | (step > self.above)
            if not outside.any():
                break
            step, free = np.clip(step, self.below, self.above), free & ~outside
        return step, float(step @ (gradient - 0.5 * (curvature @ step)))


def _ball_step(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """The best step no longer than about `radius` (More and Sorensen 1983)."""
    _, step, failed = lapack.dposv(curvature, gradient)
    if not failed and step @ step <= radius**2:
        return step
    sizes, axes, failed = lapack.dsyevd(curvature)
    if failed:
        raise LinAlgError("the Hessian has no eigenvalues")
    along = gradient @ axes
    shifted = sizes + (max(-sizes[0], 0.0) + 1e-12)
    for _ in range(50):
        step = along / shifted
        length = math.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        shifted += (length / radius - 1) * length**2 / (step @ (step / shifted))
    if sizes[0] < -1e-8 and length < radius:  # a saddle: leave along its steepest side
        step[0] += math.copysign(math.sqrt(radius**2 - length**2), along[0])
    return axes @ step

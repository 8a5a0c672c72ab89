"""Newton's method in a box, for one to three parameters of a function that is cheap in batches."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spcore.arrays import Floats

# Takes points (count, d) and returns their values (count,).
BatchFunction = Callable[[Floats], Floats]

_STEP_SIZES = 0.5 ** np.arange(24)


class Optimum(NamedTuple):
    point: Floats
    value: float
    converged: bool


def derivatives(f: BatchFunction, point: Floats, step: ArrayLike) -> tuple[Floats, Floats]:
    """The gradient and Hessian by central differences, from one call of `f`."""
    d = len(point)
    steps = np.broadcast_to(np.asarray(step, dtype=float), d)
    stencil = np.array(list(itertools.product((-1, 0, 1), repeat=d)))
    values = f(point + stencil * steps).reshape((3,) * d)

    def along(*axes: int) -> Floats:
        return values[tuple(slice(None) if axis in axes else 1 for axis in range(d))]

    first, second = np.array([-0.5, 0.0, 0.5]), np.array([1.0, -2.0, 1.0])
    hessian = np.diag([second @ along(i) for i in range(d)])
    for i, j in itertools.combinations(range(d), 2):
        hessian[i, j] = hessian[j, i] = first @ along(i, j) @ first
    return np.array([first @ along(i) for i in range(d)]) / steps, hessian / np.outer(steps, steps)


def maximize(
    f: BatchFunction, starts: Floats, lower: Floats, upper: Floats, step: float = 1e-4
) -> Optimum:
    """Climb from the best of `starts` (count, d). `f` is called inside the box only."""
    values = f(starts)
    point, value = starts[np.argmax(values)], float(np.max(values))
    if point.size == 0:
        return Optimum(point, value, True)
    for _ in range(200):
        centre = np.clip(point, lower + step, upper - step)
        gradient, hessian = derivatives(f, centre, step)
        gradient += hessian @ (point - centre)
        free = ~(((point <= lower) & (gradient < 0)) | ((point >= upper) & (gradient > 0)))
        # Curvatures count by size, so that the step climbs where the function is not concave.
        curvatures, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        newton = np.zeros_like(point)
        newton[free] = axes @ (axes.T @ gradient[free] / np.maximum(np.abs(curvatures), 1e-6))
        if gradient @ newton < 1e-14 * max(abs(value), 1.0):
            return Optimum(point, value, True)
        # A bound can bend Newton's step downhill; a step along one axis still climbs then.
        directions = np.vstack(
            [newton, np.diag(gradient / np.maximum(abs(hessian.diagonal()), 1e-6))]
        )
        directions /= np.maximum(np.abs(directions).max(axis=1, keepdims=True) / 2, 1)
        trials = point + _STEP_SIZES[:, None, None] * directions
        trials = np.clip(trials.reshape(-1, len(point)), lower, upper)
        for batch in np.split(trials, [2 * len(directions)]):
            values = f(batch)
            if values.max() > value:
                point, value = batch[np.argmax(values)], float(values.max())
                break
        else:
            return Optimum(point, value, True)
    return Optimum(point, value, False)

"""Newton's method in a box, for one to three parameters of a function that is cheap in batches."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spcore.arrays import Bools, Floats, Ints

# Takes points (count, d) and returns their values (count,).
BatchFunction = Callable[[Floats], Floats]

_STEP_SIZES = np.split(0.5 ** np.arange(24), [1, 5])
_LONGEST_STEP, _LEAST_CURVATURE = 2.0, 1e-6


class Optimum(NamedTuple):
    point: Floats
    value: float
    converged: bool


def derivatives(f: BatchFunction, point: Floats, step: ArrayLike) -> tuple[Floats, Floats]:
    """The gradient and Hessian by central differences, from one call of `f`.

    `point` may be a stack (problems, d); `f` then takes (problems, count, d).
    """
    d = point.shape[-1]
    steps = np.broadcast_to(np.asarray(step, dtype=float), d)
    stencil, first, second = _stencil(d)
    values = f(point[..., None, :] + stencil * steps)
    values = values - values[..., :1]
    return values @ first / steps, np.tensordot(values, second, 1) / np.outer(steps, steps)


@cache
def _stencil(d: int) -> tuple[Floats, Floats, Floats]:
    """Offsets, the centre first, and their weights in the first and second differences."""
    offsets = np.array([o for o in itertools.product((0, -1, 1), repeat=d) if d - o.count(0) <= 2])
    moved = np.count_nonzero(offsets, axis=1)
    outer = offsets[:, :, None] * offsets[:, None, :]
    second = outer * np.where((moved == 1)[:, None, None], 1.0, (1 - np.eye(d)) / 4)
    return offsets.astype(float), offsets * (moved == 1)[:, None] / 2, second


def maximize(
    f: BatchFunction, starts: Floats, lower: Floats, upper: Floats, step: float = 1e-4
) -> Optimum:
    """Climb from the best of `starts` (count, d). `f` is called inside the box only."""
    points, values, converged = maximize_each(
        lambda points, _: f(points[0])[None], starts[None], lower, upper, step
    )
    return Optimum(points[0], float(values[0]), bool(converged[0]))


def maximize_each(
    f: Callable[[Floats, Ints], Floats],
    starts: Floats,
    lower: Floats,
    upper: Floats,
    step: float = 1e-4,
) -> tuple[Floats, Floats, Bools]:
    """Many problems at once: their points, values and whether they converged.

    `starts` is (problems, count, d). `f(points, problems)` returns values (problems, count) for
    the problems whose numbers it is given.
    """
    active = np.arange(len(starts))
    points, values = _best(starts, f(starts, active))
    if starts.shape[2] == 0:
        active = active[:0]
    for _ in range(200):
        if len(active) == 0:
            break
        centre = np.clip(points[active], lower + step, upper - step)
        gradient, hessian = derivatives(lambda at, which=active: f(at, which), centre, step)  # type: ignore[misc]
        gradient += np.einsum("pij,pj->pi", hessian, points[active] - centre)
        held = np.where(gradient < 0, points[active] <= lower, points[active] >= upper)
        directions = _directions(gradient, hessian, held)
        promise = (gradient * directions[:, 0]).sum(axis=1)
        stuck = promise > 1e-14 * np.maximum(np.abs(values[active]), 1.0)
        # A last step gains less than rounding can show, but it does sharpen the point.
        last = ~stuck & (np.abs(directions[:, 0]).max(axis=1) < step)
        points[active[last]] = np.clip(points[active[last]] + directions[last, 0], lower, upper)
        active, directions, stuck = active[stuck], directions[stuck], stuck[stuck]
        for sizes in _STEP_SIZES:
            if not stuck.any():
                break
            which = active[stuck]
            moves = sizes[:, None, None] * directions[stuck][:, None]
            trials = points[which, None] + moves.reshape(len(which), -1, len(lower))
            trials = np.clip(trials, lower, upper)
            point, value = _best(trials, f(trials, which))
            better = value > values[which]
            points[which[better]], values[which[better]] = point[better], value[better]
            stuck[stuck] = ~better
        active = active[~stuck]
    return points, values, ~np.isin(np.arange(len(points)), active)


def _best(points: Floats, values: Floats) -> tuple[Floats, Floats]:
    best = np.arange(len(points)), np.argmax(values, axis=1)
    return points[best], values[best]


def _directions(gradient: Floats, hessian: Floats, held: Bools) -> Floats:
    """Newton's step; and one along each axis, which still climbs when a bound bends Newton's."""
    d = gradient.shape[1]
    gradient = np.where(held, 0.0, gradient)
    hessian = np.where(held[:, :, None] | held[:, None, :], np.eye(d), hessian)
    # Curvatures count by size, so that the step climbs where the function is not concave.
    curvatures, axes = np.linalg.eigh(hessian)
    along = np.einsum("pij,pi->pj", axes, gradient) / np.maximum(abs(curvatures), _LEAST_CURVATURE)
    steps = np.einsum("pij,pj->pi", axes, along)[:, None]
    if d > 1:
        single = gradient / np.maximum(abs(np.einsum("pii->pi", hessian)), _LEAST_CURVATURE)
        steps = np.concatenate([steps, single[:, :, None] * np.eye(d)], axis=1)
    return steps / np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _LONGEST_STEP, 1)

"""A search over lambda and the variance ratio that spends few factorisations."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spcore.arrays import Floats
from spcore.gls import profile_sse
from spcore.optimize import maximize
from spcore.panel.gls import EffectsGls

# Differences are taken over _STEP. Newton's last step is under _CLOSE, so its error is near 1e-6.
_STEP, _CLOSE, _LONGEST, _LEAST_CURVATURE, _MAX_ROUNDS = 1e-3, 2e-3, 2.0, 1e-5, 100


class Peak(NamedTuple):
    """`slopes` (d x outputs), and the first output's `value` and `hessian`, next to `point`."""

    point: Floats
    value: float
    slopes: Floats
    hessian: Floats
    converged: bool


def rough_estimates(gls: EffectsGls, lam: float | None) -> tuple[float, float]:
    """Lambda, unless it is given, and the ratio, for the regression of Z's last column on the rest.

    Lambda comes from the deviations from the groups' means, which hold no effects. The ratio then
    maximises a likelihood that takes those means as independent; it can have two peaks.
    """
    rows, seen = int(gls.counts.sum()), gls.counts > 0
    freedom = rows - int(seen.sum())
    if freedom < gls.means.shape[1]:
        return lam or 0.0, 0.5
    # A regressor that is constant within groups has no deviations.
    ridge = 1e-12 * np.eye(gls.means.shape[1])

    def sse(lams: Floats) -> Floats:
        return profile_sse(gls.within(lams) + ridge)

    if lam is None:
        lam = gls.rough_lambda(lambda lams: -freedom / 2 * np.log(sse(lams)), freedom / rows)
    sizes, repeats = np.unique(gls.counts[seen], return_counts=True)
    by_size = np.split(gls.means[seen][np.argsort(gls.counts[seen])], np.cumsum(repeats)[:-1])
    between = np.array([means.T @ means for means in by_size])
    noise = sse(np.array(0.0)) / sse(np.array(lam)) / sizes
    within, typical = gls.within(np.array(lam)) + ridge, rows / repeats.sum()

    def loglik(points: Floats) -> Floats:
        variance = np.expm1(points) / typical + noise
        gram = within + np.tensordot(1 / variance, between, 1)
        return -(np.log(variance) @ repeats + rows * np.log(profile_sse(gram))) / 2

    grid = np.linspace(0, 18, 37)[:, None]
    return lam, float(np.expm1(maximize(loglik, grid, grid[0], grid[-1], 1e-3).point[0]) / typical)


def climb(f: Callable[[Floats], Floats], start: Floats, lower: Floats, upper: Floats) -> Peak:
    """Newton's method in a box, at six values a round for two parameters.

    `f` maps points (count x d) to outputs (count x outputs), the first of which is maximised.
    """
    point = trial = np.clip(start, lower, upper)
    best, slopes, hessian = -np.inf, np.zeros((len(start), 0)), np.zeros((len(start),) * 2)
    for _ in range(_MAX_ROUNDS):
        centre = np.clip(trial, lower + _STEP, upper - _STEP)
        value, new_slopes, new_hessian = _expand(f, centre)
        shift = trial - centre
        gradient = new_slopes[:, 0] + new_hessian @ shift
        value += float((new_slopes[:, 0] + gradient) @ shift) / 2
        if not value > best:
            if np.abs(trial - point).max(initial=0.0) < _CLOSE / 8:
                return Peak(point, best, slopes, hessian, bool(np.isfinite(best)))
            trial = point + (trial - point) / 3
            continue
        point, best, slopes, hessian = trial, value, new_slopes, new_hessian
        room = np.maximum(lower - point, -_LONGEST), np.minimum(upper - point, _LONGEST)
        trial = np.clip(point + _best_step(gradient, hessian, *room), lower, upper)
        if np.abs(trial - point).max(initial=0.0) < _CLOSE:
            return Peak(trial, best, slopes, hessian, True)
    return Peak(point, best, slopes, hessian, False)


def _expand(f: Callable[[Floats], Floats], centre: Floats) -> tuple[float, Floats, Floats]:
    """The value, the slopes of every output, and the Hessian; NaN if `f` is not finite there."""
    d = len(centre)
    axes, pairs = np.eye(d), list(itertools.combinations(range(d), 2))
    stencil = np.vstack([np.zeros((1, d)), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
    values = f(centre + _STEP * stencil)
    if not np.isfinite(values).all():
        values = np.full_like(values, np.nan)
    (middle,), up, down, corners = np.split(values, [1, 1 + d, 1 + 2 * d])
    hessian = np.diag((up + down - 2 * middle)[:, 0])
    for (i, j), corner in zip(pairs, corners, strict=True):
        hessian[i, j] = hessian[j, i] = (corner - up[i] - up[j] + middle)[0]
    return float(middle[0]), (up - down) / (2 * _STEP), hessian / _STEP**2


def _best_step(gradient: Floats, hessian: Floats, lower: Floats, upper: Floats) -> Floats:
    """The top of the quadratic in a box, found face by face. Curvatures count by size, so that the
    step climbs where the function is not concave."""
    curvatures, axes = np.linalg.eigh(hessian)
    curvature = axes * np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
    steps = []
    for face in itertools.product(*zip(lower, upper, np.full(len(lower), np.nan), strict=True)):
        free, step = np.isnan(face), np.nan_to_num(face)
        slope = (gradient - curvature @ step)[free]
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], slope)
        steps.append(np.clip(step, lower, upper))
    return max(steps, key=lambda step: float((gradient - curvature @ step / 2) @ step))

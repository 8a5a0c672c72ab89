"""Maximum likelihood for a regression whose errors follow (I - lambda W) u = e."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spcore.arrays import Floats
from spcore.autoregression import SpatialFilter
from spcore.backends import DENSE_LIMIT
from spcore.optimize import Optimum, maximize
from spcore.surface import Nodes, planar_logdet, refine

# The search runs over the logit of lambda's place in its interval, out to 1e-6 from either end.
_REACH = 13.8


class LogdetCurve:
    """ln|I - lambda W| on (lower, upper): a guess, corrected by each exact value taken."""

    def __init__(self, spatial: SpatialFilter, lower: float, step: Callable[[], object]) -> None:
        self.spatial, self.lower, self.upper = spatial, lower, spatial.upper
        self.nodes = Nodes(-_REACH, _REACH)
        self._corrections: list[float] = []
        self._step = step

    def lam(self, x: Floats) -> Floats:
        return self.lower + (self.upper - self.lower) * expit(x)

    def evaluate(self, x: float) -> None:
        lam = self.lam(np.array(x))
        self._corrections.append(self.spatial.logdet(float(lam)) - float(self._guess(lam)))
        self.nodes.add(x)
        self._step()

    def __call__(self, lam: Floats) -> Floats:
        x = np.log((lam - self.lower) / (self.upper - lam))
        return self._guess(lam) + self.nodes.weights(x) @ self._corrections

    def _guess(self, lam: Floats) -> Floats:
        z = lam / self.upper
        rest = max(self.spatial.trace_of_square * self.upper**2 - 1, 0.0)
        return planar_logdet(z, rest) + np.log1p(-z) + z


class LambdaSearch(NamedTuple):
    lam: float
    logdet: LogdetCurve  # accurate, with two derivatives, around `lam`
    converged: bool
    at_bound: bool


def search_lambda(
    spatial: SpatialFilter,
    rest: Callable[[Floats], Floats],
    step: Callable[[], object] = lambda: None,
) -> LambdaSearch:
    """Maximise ln|I - lambda W| + rest(lambda); `rest` is cheap and takes arrays."""
    search = _search(LogdetCurve(spatial, -spatial.upper, step), rest)
    if search.lam < -0.9 * spatial.upper and spatial.lower < -spatial.upper * (1 + 1e-6):
        search = _search(LogdetCurve(spatial, spatial.lower, step), rest)
    return search


def _search(curve: LogdetCurve, rest: Callable[[Floats], Floats]) -> LambdaSearch:
    if curve.spatial.size <= DENSE_LIMIT:
        # Small samples can have two peaks, and here exact values cost next to nothing.
        for x in np.linspace(-9, 9, 13):
            curve.evaluate(float(x))
    grid = np.linspace(-_REACH, _REACH, 93)[:, None]

    def profile(points: Floats) -> Floats:
        lam = curve.lam(points[:, 0])
        return curve(lam) + rest(lam)

    def climb() -> Optimum:
        return maximize(profile, grid, grid[0], grid[-1], step=1e-3)

    optimum = refine(climb, lambda point: curve.nodes.wanted(float(point[0])), curve.evaluate)
    at_bound = abs(optimum.point[0]) > _REACH - 1
    return LambdaSearch(float(curve.lam(optimum.point[0])), curve, optimum.converged, at_bound)

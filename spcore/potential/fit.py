"""Maximum likelihood for the geostatistical potential model (Finazzi, 2013).

    y = G (X beta + sigma_field w + sigma e)

G holds each outlet's `competition_share`, w is a Gaussian field of unit variance and e is noise.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial import KDTree

from spcore import _potential
from spcore.arrays import Floats, as_floats
from spcore.threads import default_threads, thread_count

NAMES = ("sigma", "sigma_field", "field_range", "competition_range", "competition_shape")
KERNELS = ("exponential", "matern32")
# Up to this many outlets a fit is too short to share among threads.
SMALL = _potential.SMALL
# The search takes field_range up to this many diameters of the region.
LONGEST_FIELD = 10.0
# A parameter that keeps less than this share of its information beside the others has none.
_FLAT = 1e-9


class SingularCovarianceError(np.linalg.LinAlgError):
    """Without noise, outlets at or near one address cannot have different sales."""


class Lengths(NamedTuple):
    """Between distinct addresses: the least distance, the usual gap, and the greatest."""

    shortest: float
    spacing: float
    diameter: float


@dataclass(frozen=True, eq=False)
class PotentialFit:
    """`params` holds sigma, sigma_field, field_range, competition_range and competition_shape.

    `at_bound` maps a parameter to "lower" or "upper". `trace` is the log-likelihood at each
    iteration of the last climb. `loglik_without` is the best without competition, if its range was
    searched.
    """

    coefficients: Floats
    params: dict[str, float]
    loglik: float
    converged: bool
    at_bound: dict[str, str]
    trace: Floats
    loglik_without: float | None
    _free: tuple[str, ...]
    _information: Floats  # in triangle @ beta, ln(variance), the share of noise, and logarithms
    _triangle: Floats

    @cached_property
    def cov(self) -> Floats:
        """The inverse of Fisher's information, for the coefficients and then `params`.

        A parameter that is held, on a bound or without information has a row of NaN.
        """
        p = len(self.coefficients)
        sigma, field, *lengths = self.params.values()
        variance = sigma**2 + field**2
        mixed = 2 * sigma * field / variance**2
        scales = [[2 * sigma / variance, 2 * field / variance], [mixed * field, -mixed * sigma]]
        slopes = linalg.block_diag(np.eye(p), scales, np.diag([1 / (v or 1) for v in lengths]))
        information = slopes.T @ self._information @ slopes
        size = np.sqrt(np.maximum(information.diagonal(), np.finfo(float).tiny))
        information = information / size / size[:, None]
        rows = list(range(p))
        for k in (0, 3, 1, 2, 4):  # of two that cannot be told apart, the later one is given up
            trial = [*rows, p + k]
            if NAMES[k] in self._free and NAMES[k] not in self.at_bound:
                least = np.linalg.eigvalsh(information[np.ix_(trial, trial)])[0]
                rows = trial if least > _FLAT else rows
        inverse = linalg.solve_triangular(self._triangle, np.eye(p)) if p else np.eye(0)
        back = linalg.block_diag(inverse, np.eye(5))[np.ix_(rows, rows)] / size[rows]
        cov = np.full((p + 5, p + 5), np.nan)
        cov[np.ix_(rows, rows)] = back @ np.linalg.inv(information[np.ix_(rows, rows)]) @ back.T
        return cov


class Geometry:
    """The set-up that depends on the places alone. The first `fitted` points have sales; the rest
    only compete. `neighbors` asks for Vecchia's approximation."""

    def __init__(
        self,
        points: ArrayLike,
        fitted: int,
        kernel: str = "exponential",
        neighbors: int | None = None,
    ) -> None:
        self.points = as_floats(points, "points", None, None)
        if self.points.shape[1] not in (2, 3) or not 0 < fitted <= len(self.points):
            raise ValueError("points must be n x 2 or n x 3, with a row for each row of x")
        if kernel not in KERNELS:
            raise ValueError(f"kernel must be one of {KERNELS}, not {kernel!r}")
        if neighbors is not None and not 1 <= operator.index(neighbors) <= 1000:
            raise ValueError(f"neighbors must be None, or between 1 and 1000, not {neighbors}")
        self.fitted, self.kernel, self.neighbors = fitted, kernel, neighbors
        self.lengths = measure_lengths(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> _potential.Outlets:
        settings = self.kernel == "matern32", self.neighbors or 0, self.lengths
        return _potential.Outlets(self.points, self.fitted, *settings, thread_count())


class PotentialLikelihood:
    """What fits on the same outlets and regressors share. The mean is `offset` + x beta."""

    def __init__(self, geometry: Geometry, x: ArrayLike, offset: ArrayLike | None = None) -> None:
        self.geometry, self.points, self.lengths = geometry, geometry.points, geometry.lengths
        self.x = as_floats(x, "x", geometry.fitted, None)
        n, p = self.x.shape
        if p >= n:
            raise ValueError("x needs more rows than columns")
        self.offset = np.zeros(n) if offset is None else as_floats(offset, "offset", n)
        basis, self._triangle = np.linalg.qr(self.x)
        self._basis = np.ascontiguousarray(basis)
        if (np.abs(self._triangle.diagonal()) <= 1e-13 * np.abs(self.x).max(axis=0)).any():
            raise ValueError("the columns of x are collinear")

    def fit(
        self,
        y: ArrayLike,
        held: Mapping[str, float],
        *,
        method: str = "newton",
        start: Mapping[str, float] | None = None,
        rough: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> PotentialFit:
        """The global maximum or, with `start`, the nearest one. Past SMALL outlets, `rough` stops
        at the optimum of the search's own approximations."""
        if method not in ("em", "newton"):
            raise ValueError(f"method must be 'em' or 'newton', not {method!r}")
        position = None
        if start is not None:
            reach = start["competition_range"] or self.lengths.spacing
            position = [noise_share(start), start["field_range"], reach, start["competition_shape"]]
        data = as_floats(y, "y", len(self.x)), self.offset, self._basis, _in_order(held)
        found = self.geometry.compiled.fit(
            *data, method == "em", rough, position, thread_count(), progress
        )
        if found is None:
            raise SingularCovarianceError("the likelihood is not finite at any start")
        return self._label(found, held)

    def loglik(self, y: ArrayLike, coefficients: Floats, params: Mapping[str, float]) -> float:
        data = as_floats(y, "y", len(self.x)), self.offset + self.x @ coefficients, self.x[:, :0]
        found = self.geometry.compiled.evaluate(*data, _in_order(params), False, thread_count())
        if found is None:
            raise SingularCovarianceError("the covariance is singular")
        return float(found["loglik"])

    def mean_information(self, y: Floats, params: Mapping[str, float]) -> Floats:
        """Fisher's information for beta and the logarithms of competition's range and shape."""
        data, p = (y, self.offset, self._basis), len(self._triangle)
        found = self.geometry.compiled.evaluate(*data, _in_order(params), True, thread_count())
        if found is None:
            raise SingularCovarianceError("the covariance is singular")
        rows, back = [*range(p), p + 3, p + 4], linalg.block_diag(self._triangle, np.eye(2))
        return back.T @ found["information"].reshape(p + 5, p + 5)[np.ix_(rows, rows)] @ back

    def errors(self, normals: Floats, params: Mapping[str, float]) -> Floats:
        """sigma_field w + sigma e at the outlets with sales, for each row of standard normals."""
        return self._apply_root(normals, params, inverse=False)

    def whiten(self, errors: Floats, params: Mapping[str, float]) -> Floats:
        """The inverse of `errors`, for one row."""
        return self._apply_root(errors[None], params, inverse=True)[0]

    def _apply_root(self, rows: Floats, params: Mapping[str, float], *, inverse: bool) -> Floats:
        settings = noise_share(params), params["field_range"], inverse, thread_count()
        if (result := self.geometry.compiled.apply_root(rows, *settings)) is None:
            raise SingularCovarianceError("the covariance is singular")
        scale = math.hypot(params["sigma"], params["sigma_field"])
        return result / scale if inverse else result * scale

    def _label(self, found: Mapping[str, Any], held: Mapping[str, float]) -> PotentialFit:
        noise, variance = found["noise"], found["variance"]
        position, low, high = found["position"], found["low"], found["high"]
        values = [math.sqrt(variance * noise), math.sqrt(variance * (1 - noise))]
        params = dict(zip(NAMES, [*values, *map(math.exp, position[1:])], strict=True))
        params |= {name: float(value) for name, value in held.items()}
        free = [name for name in NAMES if name not in held]
        at_bound = {}
        if low[0] < high[0] and noise == 1:
            at_bound["sigma_field"] = "lower"
        elif low[0] < high[0] and position[0] == low[0]:
            at_bound["sigma"] = "lower"
        for scale, detail in (NAMES[1:3], NAMES[3:]):
            if params[scale] == 0 and detail in free:
                free.remove(detail)
                params[detail] = self.lengths.spacing if detail == "field_range" else 1.0
        for name, value, least, most in zip(
            NAMES[2:], position[1:], low[1:], high[1:], strict=True
        ):
            if name in free and not least < value < most:
                at_bound[name] = "lower" if value <= least else "upper"
        p = len(self._triangle)
        return PotentialFit(
            np.linalg.solve(self._triangle, found["beta"]),
            params,
            found["loglik"],
            found["converged"],
            {name: end for name, end in at_bound.items() if name in free},
            found["trace"],
            found["loglik_without"]
            if low[2] < high[2] and found["loglik_without"] > -np.inf
            else None,
            tuple(free),
            found["information"].reshape(p + 5, p + 5),
            self._triangle,
        )


def fit_potential(
    points: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    *,
    kernel: str = "exponential",
    shape: float | None = 1.0,
    fixed: Mapping[str, float] | None = None,
    method: str = "em",
    neighbors: int | None = None,
    threads: int | None = None,
) -> PotentialFit:
    """Fit the potential model to the sales `y` (n) and regressors `x` (n x p) of competing outlets.

    `points` has two or three columns. Its first n rows go with `y`; any more are outlets whose
    sales are unknown. `shape=None` estimates the shape of competition, and `fixed` holds any of the
    result's `params`. `method` is "em" or "newton"; `neighbors` asks for Vecchia's approximation.
    """
    held = ({} if shape is None else {"competition_shape": shape}) | dict(fixed or {})
    token = default_threads.set(thread_count(threads))
    try:
        x = as_floats(x, "x", None, None)
        likelihood = PotentialLikelihood(Geometry(points, len(x), kernel, neighbors), x)
        return likelihood.fit(y, held, method=method)
    finally:
        default_threads.reset(token)


def noise_share(params: Mapping[str, float]) -> float:
    return (params["sigma"] / math.hypot(params["sigma"], params["sigma_field"])) ** 2


def measure_lengths(points: Floats) -> Lengths:
    ordered = points[np.lexsort(points.T)]
    distinct = ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))]
    if len(distinct) < 2 or np.abs(distinct).max() > 1e99:
        raise ValueError("points must have two distinct rows, within 1e99 of the origin")
    nearest = KDTree(distinct, balanced_tree=False).query(distinct, [2])[0]
    # One end of the longest chord is, in practice, among the points farthest from the centre.
    centred = distinct - distinct.mean(axis=0)
    squares = np.einsum("ij,ij->i", centred, centred)
    ends = np.argsort(squares)[-32:]
    diameter = math.sqrt(max((squares - 2 * centred @ centred[k]).max() + squares[k] for k in ends))
    least, usual = np.clip([nearest.min(), np.median(nearest)], 1e-7 * diameter, diameter)
    return Lengths(float(least), float(usual), diameter)


def _in_order(params: Mapping[str, float]) -> list[float | None]:
    if unknown := set(params) - set(NAMES):
        raise ValueError(f"the parameters are {NAMES}, not {sorted(map(str, unknown))}")
    return [params.get(name) for name in NAMES]

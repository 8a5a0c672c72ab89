"""Simple kriging of a field from noisy values, whose covariance is V = (1 - noise) R + noise I.

Variances are those of the field without its noise, in the units of V.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from spcore import _potential
from spcore.arrays import Floats, Ints
from spcore.potential.fit import SingularCovarianceError
from spcore.threads import thread_count

_ENTRIES_PER_CHUNK = 2_000_000


class Kriging:
    def __init__(self, points: Floats, kernel: str, noise: float, field_range: float) -> None:
        self._points, self._noise = points, noise
        self._correlation = field_range, kernel == "matern32"

    def predict(
        self, targets: Floats | None, columns: Floats, *, variance: bool
    ) -> tuple[Floats, Floats]:
        """Each column kriged at the targets or, without them, at each point from the others; and
        the error variance, which may be left as zeros unless asked for."""
        raise NotImplementedError

    def error_covariance(self, targets: Floats) -> Floats:
        raise NotImplementedError

    def _between(self, a: Floats, b: Floats) -> Floats:
        result = _potential.correlation_matrix(a, b, *self._correlation, thread_count())
        result *= 1 - self._noise
        return result


class ExactKriging(Kriging):
    def __init__(self, points: Floats, kernel: str, noise: float, field_range: float) -> None:
        super().__init__(points, kernel, noise, field_range)
        v = self._between(points, points)
        np.fill_diagonal(v, 1.0)
        self._root, failed = linalg.lapack.dpotrf(v.T, lower=True, overwrite_a=True)
        if failed:
            raise SingularCovarianceError("the covariance is singular")

    def predict(
        self, targets: Floats | None, columns: Floats, *, variance: bool
    ) -> tuple[Floats, Floats]:
        solved = linalg.cho_solve((self._root, True), columns, check_finite=False)
        if targets is None:
            own = linalg.lapack.dpotri(self._root, lower=True)[0].diagonal()
            return columns - solved / own[:, None], np.maximum(1 / own - self._noise, 0.0)
        mean, left = np.empty((len(targets), columns.shape[1])), np.zeros(len(targets))
        for part in _chunks(len(targets), len(self._points)):
            cross = self._between(targets[part], self._points)
            mean[part] = cross @ solved
            if variance:
                white = self._whiten(cross)
                left[part] = 1 - self._noise - np.einsum("ij,ij->j", white, white)
        return mean, np.maximum(left, 0.0)

    def error_covariance(self, targets: Floats) -> Floats:
        white = self._whiten(self._between(targets, self._points))
        return self._between(targets, targets) - white.T @ white

    def _whiten(self, cross: Floats) -> Floats:
        return linalg.blas.dtrsm(1.0, self._root, cross.T, lower=True, overwrite_b=True)


class NeighborKriging(Kriging):
    """Each target from its `width` nearest points."""

    def __init__(
        self, points: Floats, kernel: str, noise: float, field_range: float, width: int
    ) -> None:
        super().__init__(points, kernel, noise, field_range)
        self._width, self._local = min(width, len(points)), _potential.LocalKriging(points)

    def predict(
        self, targets: Floats | None, columns: Floats, *, variance: bool
    ) -> tuple[Floats, Floats]:
        places = self._points if targets is None else targets
        mean, left = np.empty((len(places), columns.shape[1])), np.empty(len(places))
        for part in _chunks(len(places), self._width):
            skip = np.arange(part.start, part.stop) if targets is None else None
            weights, left[part] = self._weights(places[part], skip)
            mean[part] = weights @ columns
        return mean, left

    def error_covariance(self, targets: Floats) -> Floats:
        # The errors are [I, -weights] times the field at the targets and the values at the points.
        weights = self._weights(targets, None)[0]
        used = np.unique(weights.indices)
        contrast = sparse.hstack([sparse.eye_array(len(targets)), -weights[:, used]], format="csc")
        places = np.vstack([targets, self._points[used]])
        result = self._noise * (weights @ weights.T).toarray()
        for part in _chunks(len(places), len(places)):
            result += contrast[:, part] @ (contrast @ self._between(places, places[part])).T
        return result

    def _weights(self, targets: Floats, skip: Ints | None) -> tuple[sparse.csr_array, Floats]:
        settings = self._width, self._noise, *self._correlation, thread_count()
        if (found := self._local.weights(targets, skip, *settings)) is None:
            raise SingularCovarianceError("the covariance of a neighbourhood is singular")
        index, weights, variance = found
        parts = weights.ravel(), np.maximum(index, 0), np.arange(len(targets) + 1) * self._width
        return sparse.csr_array(parts, shape=(len(targets), len(self._points))), variance


def _chunks(count: int, width: int) -> Iterator[slice]:
    size = 1 + _ENTRIES_PER_CHUNK // max(width, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))

"""Market intercepts mu ~ N(0, (B'B)^-1), B = I - lambda W, once data have added precision c.

Everything about them follows from Q = B'B + diag(c). Below, Q' is its derivative in lambda.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from spcore import _response
from spcore.arrays import Floats, entry_rows, with_values
from spcore.autoregression import SpatialFilter, within_components
from spcore.backends import choose_backend
from spcore.factor import Factorizer

# With this many markets, a search steers by a curvature that is estimated from random probes.
PROBED_SIZE = 1000
_PROBES = 8
# The relative change of Q over which the selected inverse is differenced.
_NUDGE = 1e-6


class MarketField:
    """The set-up that depends on W alone, which all fits on the same markets can share."""

    def __init__(self, weights: Any) -> None:
        self.spatial = SpatialFilter(weights)
        self.size = self.spatial.size
        if self.size == 0:
            raise ValueError("weights must not be empty")
        self.backend = choose_backend(self.size, symmetric=True)
        self.probed = self.size >= PROBED_SIZE

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "kernel"}

    def precision(self, lam: float, c: Floats) -> "Precision":
        spatial = self.spatial
        if not (abs(lam) < spatial.upper or spatial.lower < lam < 0):
            raise ValueError(f"lambda must lie in ({spatial.lower:.7g}, {spatial.upper:.7g})")
        return (_DensePrecision if self.backend == "dense" else _SparsePrecision)(self, lam, c)

    @cached_property
    def lag(self) -> Any:
        """W, in the form that multiplies fastest."""
        return self.spatial.weights.toarray() if self.backend == "dense" else self.spatial.weights

    @cached_property
    def parts(self) -> tuple[Floats, Floats]:
        """W + W' and W'W: whole, or on the factorizer's pattern."""
        both = self.lag + self.lag.T, self.lag.T @ self.lag
        if self.backend == "dense":
            return np.ascontiguousarray(both[0]), np.ascontiguousarray(both[1])
        return self.factorizer.align(both[0]), self.factorizer.align(both[1])

    @cached_property
    def kernel(self) -> _response.DenseField:
        return _response.DenseField(*self.parts)

    @cached_property
    def eigenvalues(self) -> Any:
        if self.spatial.symmetric is not None:
            return np.linalg.eigvalsh(self.spatial.symmetric.toarray())
        return np.linalg.eigvals(within_components(self.spatial.weights)[0].toarray())

    @cached_property
    def factorizer(self) -> Factorizer:
        links = sparse.eye_array(self.size, format="csr") + self.spatial.weights.sign()
        return Factorizer(links.T @ links, symmetric=True, backend=self.backend)

    @cached_property
    def diagonal(self) -> Any:
        """Where the pattern keeps the diagonal."""
        pattern = self.factorizer.pattern
        return np.flatnonzero(entry_rows(pattern) == pattern.indices)


class Precision(ABC):
    """Q, factored. `logdet` is ln|Q| - 2 ln|B|. Raises LinAlgError unless Q is definite."""

    logdet: float

    def __init__(self, field: MarketField, lam: float, c: Floats) -> None:
        self._field, self._lam = field, lam
        self._factor(c)

    @abstractmethod
    def _factor(self, c: Floats) -> None: ...

    @abstractmethod
    def solve(self, right: Floats) -> Floats: ...

    @abstractmethod
    def variances(self) -> Floats:
        """The diagonal of Q^-1, which is also the gradient of `logdet` in c."""

    @abstractmethod
    def slope(self) -> float:
        """The derivative of `logdet` in lambda."""

    @abstractmethod
    def curvature(self, dc: Floats, exact: bool) -> Floats:
        """The Hessian of `logdet` in (theta, lambda), when c moves by dc @ theta."""


class _DensePrecision(Precision):
    def _factor(self, c: Floats) -> None:
        logdet, self._inverse = self._field.kernel.invert(self._lam, c)
        if not math.isfinite(logdet):
            raise LinAlgError("the intercepts' precision is not positive definite")
        gaps = 1 - self._lam * self._field.eigenvalues
        self._ratios = self._field.eigenvalues / gaps
        self.logdet = logdet - 2 * float(np.log(np.abs(gaps)).sum())

    def solve(self, right: Floats) -> Floats:
        return self._inverse @ right

    def variances(self) -> Floats:
        return self._inverse.diagonal().copy()

    def slope(self) -> float:
        both, square = (np.vdot(self._inverse, part) for part in self._field.parts)
        return float(2 * self._lam * square - both + 2 * self._ratios.sum().real)

    def curvature(self, dc: Floats, exact: bool) -> Floats:
        hessian = self._field.kernel.curvature(self._lam, self._inverse, dc)
        hessian[-1, -1] += 2 * (self._ratios @ self._ratios).real
        return hessian


class _SparsePrecision(Precision):
    def _factor(self, c: Floats) -> None:
        field, lam = self._field, self._lam
        self._values = lam * (lam * field.parts[1] - field.parts[0])
        self._values[field.diagonal] += 1 + c
        self._cholesky = field.factorizer.factor(self._values)
        self._filter_logdet = field.spatial.logdet(lam)
        self.logdet = self._cholesky.logdet - 2 * self._filter_logdet

    def solve(self, right: Floats) -> Floats:
        return self._cholesky.solve(right)

    def variances(self) -> Floats:
        return self._inverse[self._field.diagonal]

    def slope(self) -> float:
        return float(self._inverse @ self._derivative) - 2 * self._filter_derivatives[0]

    def curvature(self, dc: Floats, exact: bool) -> Floats:
        probed = self._field.probed and not exact
        block, sandwich, trace = self._probed_traces(dc) if probed else self._traces(dc)
        corner = 2 * self._inverse @ self._field.parts[1] - trace - 2 * self._filter_derivatives[1]
        edge = -(sandwich @ dc)
        return np.block([[-block, edge[:, None]], [edge, corner]])

    @cached_property
    def _derivative(self) -> Floats:
        both, square = self._field.parts
        return 2 * self._lam * square - both

    @cached_property
    def _inverse(self) -> Floats:
        return self._cholesky.selected_inverse().data

    @cached_property
    def _filter_derivatives(self) -> tuple[float, float]:
        """The first two derivatives of ln|B|, by differences."""
        spatial, lam = self._field.spatial, self._lam
        lower = spatial.lower if lam < -0.9 * spatial.upper else -spatial.upper
        step = 2e-4 * min(spatial.upper - lam, lam - lower)
        above, below = spatial.logdet(lam + step), spatial.logdet(lam - step)
        return (above - below) / (2 * step), (above - 2 * self._filter_logdet + below) / step**2

    def _sandwich(self, change: Floats) -> Floats:
        """Q^-1 A Q^-1 on the pattern: how fast the selected inverse falls as Q moves along A."""
        field = self._field
        reach = np.bincount(field.factorizer.pattern.indices, np.abs(change)) * self.variances()
        if not reach.any():
            return np.zeros_like(change)
        step = _NUDGE / reach.max()
        moved = field.factorizer.factor(self._values + step * change).selected_inverse().data
        return (self._inverse - moved) / step

    def _traces(self, dc: Floats) -> tuple[Floats, Floats, float]:
        """dc' M dc for M = Q^-1 o Q^-1, diag(Q^-1 Q' Q^-1) and tr((Q^-1 Q')^2)."""
        diagonal, v = self._field.diagonal, self.variances()
        along = self._sandwich(self._derivative)
        # dc has low rank (one, on a full panel), and each of its directions costs an inverse.
        relative = dc * v[:, None]
        lengths = np.linalg.norm(relative, axis=0)
        unit = relative / np.where(lengths > 0, lengths, 1.0)
        sizes, axes = np.linalg.eigh(unit.T @ unit)
        kept = sizes > 1e-8
        basis = unit @ (axes[:, kept] / np.sqrt(sizes[kept]))
        spanned = basis.T @ relative
        images = np.empty_like(basis)
        for column, direction in enumerate(basis.T):
            change = np.zeros_like(self._values)
            change[diagonal] = direction / v
            images[:, column] = self._sandwich(change)[diagonal]
        # With dc = kept + rest, this leaves out only rest' M rest.
        half = (dc - basis @ spanned / (2 * v[:, None])).T @ images @ spanned
        return half + half.T, along[diagonal], float(along @ self._derivative)

    def _probed_traces(self, dc: Floats) -> tuple[Floats, Floats, float]:
        """`_traces` to about a percent, from a few solves. The probes never change."""
        size, v = self._field.size, self.variances()
        probes = np.random.default_rng(0).integers(0, 2, (size, _PROBES)) * 2.0 - 1
        derivative = with_values(self._field.factorizer.pattern, self._derivative)
        plain, turned = np.hsplit(self.solve(np.hstack([probes, derivative @ probes])), 2)
        # M's diagonal is known; the rest of each row is put on the diagonal too.
        rows = v**2 + ((plain - v[:, None] * probes) ** 2).mean(axis=1)
        trace = float(np.vdot(derivative @ plain, turned)) / _PROBES
        return dc.T @ (dc * rows[:, None]), (plain * turned).mean(axis=1), trace

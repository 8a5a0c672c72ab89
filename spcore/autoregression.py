"""B = I - lambda W: the bounds of lambda, and exact log-determinants."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs

from spcore.arrays import Floats, as_floats, as_square_csr, entry_rows, with_values
from spcore.factor import Factorizer

_DENSE_SPECTRUM_LIMIT = 400


class SpatialFilter:
    """I - lambda W for a non-negative W with a zero diagonal.

    The determinant is positive for lambda between `lower` and `upper`. `upper` is cheap, and
    lower <= -upper always, so `lower` need be asked for only when a search reaches -upper.
    """

    def __init__(self, weights: Any, *, backend: str | None = None) -> None:
        self.weights = as_square_csr(weights, "weights").copy()
        self.weights.eliminate_zeros()
        if (self.weights.data < 0).any() or self.weights.diagonal().any():
            raise ValueError("weights must be non-negative, with a zero diagonal")
        self.size: int = self.weights.shape[0]
        self._backend = backend

    @cached_property
    def symmetric(self) -> sparse.csr_array | None:
        """The symmetric matrix diag(d) W diag(1/d), if there is one; it has W's eigenvalues."""
        matrix, flipped = self.weights, self.weights.T.tocsr()
        same_pattern = np.array_equal(matrix.indptr, flipped.indptr) and np.array_equal(
            matrix.indices, flipped.indices
        )
        if not same_pattern:
            return None
        # There is one when ln(W_ij / W_ji) = p_j - p_i for some p. Try the usual p first.
        log_ratio, rows = np.log(matrix.data / flipped.data), entry_rows(matrix)

        def explains(p: Floats) -> bool:
            return bool((np.abs(p[matrix.indices] - p[rows] - log_ratio) < 1e-11).all())

        log_degree = np.log(np.maximum(np.diff(matrix.indptr), 1))
        if explains(log_degree) or explains(_sum_along_tree(with_values(matrix, log_ratio))):
            return with_values(matrix, np.sqrt(matrix.data * flipped.data))
        return None

    @cached_property
    def upper(self) -> float:
        """1 / the largest eigenvalue; 1 when every row sums to one or is empty."""
        sums = self.weights.sum(axis=1)
        if np.allclose(sums[sums > 0], 1.0, rtol=0.0, atol=1e-12):
            return 1.0
        # A graph without cycles has only zero eigenvalues, and any bound would do.
        largest = self._extreme_eigenvalue("LR")
        return 1.0 / (largest if largest > 1e-8 * sums.max() else float(sums.max()))

    @cached_property
    def lower(self) -> float:
        """1 / the smallest real part of an eigenvalue."""
        smallest = self._extreme_eigenvalue("SR")
        return min(1.0 / smallest, -self.upper) if smallest * self.upper < -1e-8 else -self.upper

    @cached_property
    def trace_of_square(self) -> float:
        """tr(W^2), the curvature of -ln|I - lambda W| at zero."""
        return float(self.weights.multiply(self.weights.T).sum())

    @property
    def backend(self) -> str:
        return self._parts[0].backend

    def matrix(self, lam: float) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr") - lam * self.weights

    def logdet(self, lam: float) -> float:
        """ln|I - lambda W|: by Cholesky when W is similar to a symmetric matrix, else by LU."""
        if lam == 0:
            return 0.0
        factorizer, identity, weights = self._parts
        return factorizer.factor(identity - lam * weights).logdet

    @cached_property
    def _parts(self) -> tuple[Factorizer, Floats, Floats]:
        symmetric = self.symmetric is not None
        weights = self.weights if self.symmetric is None else self.symmetric
        pattern = sparse.eye_array(self.size, format="csr") + weights
        factorizer = Factorizer(pattern, symmetric=symmetric, backend=self._backend)
        identity = (entry_rows(factorizer.pattern) == factorizer.pattern.indices).astype(float)
        return factorizer, identity, factorizer.pattern.data - identity

    @cached_property
    def _cyclic_part(self) -> sparse.csr_array:
        """W without the links between strong components: they hold no eigenvalue but zero, and
        make the computed ones inaccurate."""
        if self.symmetric is not None:
            return self.symmetric
        return within_components(self.weights)[0]

    def _extreme_eigenvalue(self, which: str) -> float:
        matrix, sign = self._cyclic_part, 1.0 if which == "LR" else -1.0
        if matrix.nnz == 0:
            return 0.0
        if self.size <= _DENSE_SPECTRUM_LIMIT:
            solver = np.linalg.eigvals if self.symmetric is None else np.linalg.eigvalsh
            return sign * float((sign * solver(matrix.toarray()).real).max())
        start = np.random.default_rng(0).uniform(1, 2, self.size)
        for tolerance in (1e-10, 1e-4):
            try:
                value = eigs(matrix, 1, which=which, v0=start, ncv=40, tol=tolerance, maxiter=200)
                return float(value[0][0].real) * (1 + tolerance)
            except ArpackError:
                continue
        return sign * float(self.weights.sum(axis=1).max())  # no eigenvalue lies beyond a row sum


def exact_logdet(weights: Any, lam: ArrayLike) -> Floats:
    """ln|I - lambda W| for each lambda, from one analysis of W and a factorisation apiece.

    W is non-negative, with a zero diagonal. Each lambda must lie between the reciprocals of its
    smallest and largest eigenvalues.
    """
    spatial, values = SpatialFilter(weights), as_floats(np.atleast_1d(lam), "lam", None)
    # No eigenvalue exceeds a row sum, which spares most calls the search for the bounds.
    doubtful = values[np.abs(values) * spatial.weights.sum(axis=1).max(initial=0.0) >= 1]
    if not all(v < spatial.upper and (v > -spatial.upper or v > spatial.lower) for v in doubtful):
        raise ValueError(f"lam must lie between {spatial.lower:.7g} and {spatial.upper:.7g}")
    return np.array([spatial.logdet(value) for value in values])


def within_components(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Any]:
    """The matrix less its links between strong components, which leaves its eigenvalues as they
    are; and the component of each row."""
    labels = csgraph.connected_components(matrix != 0, connection="strong")[1]
    inside = labels[entry_rows(matrix)] == labels[matrix.indices]
    result = with_values(matrix, matrix.data * inside).copy()
    result.eliminate_zeros()
    return result, labels


def _sum_along_tree(steps: sparse.csr_array) -> Floats:
    """p with p_j - p_i = steps_ij on a spanning forest of a symmetric pattern."""
    links = with_values(steps, np.ones(steps.nnz))
    roots = np.unique(csgraph.connected_components(links)[1], return_index=True)[1]
    parent = csgraph.dijkstra(links, indices=roots, min_only=True, return_predecessors=True)[1]
    nodes = np.arange(len(parent))
    parent = np.where(parent < 0, nodes, parent)
    total = np.asarray(steps[parent, nodes]).ravel()
    while (parent != parent[parent]).any():
        total, parent = total + total[parent], parent[parent]
    return total

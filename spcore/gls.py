"""Generalised least squares from small cross-product matrices."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from spcore import _gls
from spcore.arrays import Floats, as_floats, as_square_csr


def lag_gram(weights: Any, z: ArrayLike) -> Floats:
    """G (2, 2, k, k) with G[i, j] = (W^i Z)' (W^j Z), for W (n x n) and Z (n x k).

    Then Z'B'BZ = G[0, 0] - lambda (G[0, 1] + G[1, 0]) + lambda^2 G[1, 1], for B = I - lambda W.
    """
    matrix = as_square_csr(weights, "weights")
    z = as_floats(z, "z", matrix.shape[0], None)
    k = z.shape[1]
    if k == 0:
        raise ValueError("z must have a column")
    start, column = (np.ascontiguousarray(a, np.int64) for a in (matrix.indptr, matrix.indices))
    gram = _gls.lag_gram(start, column, matrix.data, z)
    return np.ascontiguousarray(gram.reshape(2, k, 2, k).transpose(0, 2, 1, 3))


def combine_gram(blocks: Floats, weights: ArrayLike) -> Floats:
    """sum_ij weights[..., i] weights[..., j] blocks[i, j], for blocks of shape (p, p, k, k)."""
    weights = np.asarray(weights, dtype=float)
    p, k = blocks.shape[1:3]
    pairs = (weights[..., :, None] * weights[..., None, :]).reshape(-1, p * p)
    return (pairs @ blocks.reshape(p * p, k * k)).reshape(*weights.shape[:-1], k, k)


class GlsSolution(NamedTuple):
    coefficients: Floats
    unscaled_cov: Floats  # (X' P X)^-1
    sse: float


class Regression:
    """[X y] = basis @ triangle, with orthonormal `basis`.

    Cross-products are taken of `basis`, not of X, so neither the units of the variables nor their
    near-collinearity costs accuracy. A `gram` below is basis' P basis for a precision matrix P.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        y = as_floats(y, "y", None)
        x = as_floats(x, "x", len(y), None)
        if x.shape[1] >= len(y):
            raise ValueError("x must have more rows than columns")
        stacked = np.empty((len(y), x.shape[1] + 1), order="F")
        stacked[:, :-1], stacked[:, -1] = x, y
        basis, triangle = linalg.qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
        self.basis: Floats = np.ascontiguousarray(basis)
        self.triangle: Floats = triangle

    def sse(self, gram: Floats) -> Floats:
        """The least weighted sum of squares, for one gram or a stack of them."""
        return profile_sse(gram) * self.triangle[-1, -1] ** 2

    def solve(self, gram: Floats) -> GlsSolution:
        root = np.linalg.cholesky(gram).T @ self.triangle
        inverse = linalg.solve_triangular(root[:-1, :-1], np.eye(len(root) - 1))
        return GlsSolution(inverse @ root[:-1, -1], inverse @ inverse.T, float(root[-1, -1] ** 2))


def profile_sse(gram: Floats) -> Floats:
    """What is left of the last diagonal entry after the other columns are projected out."""
    return np.linalg.cholesky(gram)[..., -1, -1] ** 2

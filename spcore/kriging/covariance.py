"""The distance and retailer covariances of Bronnenberg and Sismeiro (2002), equations 15-18."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, sparse

from spcore import _kriging
from spcore.arrays import Floats, Ints, as_floats
from spcore.threads import thread_count

KERNELS = ("bessel", "exponential", "matern32")
MOST_INTERACTION = 0.99
TABLE_REACH = float(np.arctanh(MOST_INTERACTION))
# The poles of (I - tanh(u) W)^-1 lie pi/4 or more from the real axis, so this many panels and
# terms reach about 1e-11.
TABLE_PANELS, TABLE_TERMS = 8, 16


def distance_covariance(
    points: ArrayLike,
    others: ArrayLike | None = None,
    *,
    scale: float,
    kernel: str = "bessel",
    threads: int | None = None,
) -> Floats:
    """The n x m correlations between planar `points` (n x 2) and `others` (by default the same).

    At distance d, "bessel" gives J0(scale d), "exponential" exp(-d / scale), and "matern32"
    (1 + s) exp(-s) with s = sqrt(3) d / scale. The absolute error is below 1e-12.
    """
    left = as_floats(points, "points", None, 2)
    right = left if others is None else as_floats(others, "others", None, 2)
    return _kriging.correlations(left, right, kernel, scale, thread_count(threads))


def retailer_covariance(volumes: ArrayLike, interaction: float) -> Floats:
    """H' (I - interaction W)^-1 (I - interaction W')^-1 H, markets x markets.

    `volumes` is retailers x markets. H holds each retailer's share of each market, and row r of W
    the other retailers' shares of the markets in which r is present. |interaction| is below 1.
    """
    structure = RetailerStructure(sparse.csr_array(as_floats(volumes, "volumes", None, None)))
    if not -1 < interaction < 1:
        raise ValueError("interaction must lie in (-1, 1)")
    loadings = structure.loadings(interaction, np.arange(structure.shares.shape[1]))
    return loadings.T @ loadings


class RetailerStructure:
    """H (`shares`) and W (`influence`) from volumes, retailers x markets."""

    def __init__(self, volumes: sparse.csr_array) -> None:
        if volumes.nnz == 0 or volumes.data.min() < 0 or volumes.max(axis=0).toarray().min() <= 0:
            raise ValueError("volumes must not be negative, and every market must have some")
        volumes = volumes / volumes.data.max()
        volumes.eliminate_zeros()
        totals = volumes.sum(axis=0)
        self.size = int(volumes.shape[0])
        self.shares = sparse.csc_array(volumes / totals)
        self._volumes = volumes
        others = volumes.copy()
        others.data = totals[volumes.indices] - volumes.data
        rivals = others.sum(axis=1)
        # W = presence V' - diag(own). A retailer without a rival keeps a zero row.
        weight = np.divide(1, rivals, out=np.zeros(self.size), where=rivals > 0)
        self._presence = sparse.csr_array(volumes.sign() * weight[:, None])
        self._own = volumes.sum(axis=1) * weight

    @cached_property
    def influence(self) -> Floats:
        matrix = (self._presence @ self._volumes.T).toarray()
        np.fill_diagonal(matrix, 0)
        return matrix

    def loadings(self, interaction: float, markets: Ints) -> Floats:
        """(I - interaction W')^-1 H for some markets: L'L is their retailer covariance."""
        shares = _dense(self._quick_shares[:, markets])
        if self._narrow is None:
            b = np.eye(self.size) - interaction * self.influence
            return np.asarray(np.linalg.solve(b.T, shares), dtype=float)
        left, right, own = self._narrow
        weights = 1 / (1 + interaction * own)[:, None]
        left, shares = left * weights, shares * weights
        core = np.eye(right.shape[0]) - interaction * _dense(right @ left)
        return shares + left @ (interaction * np.linalg.solve(core, right @ shares))

    @cached_property
    def _quick_shares(self) -> Any:
        return _dense_if_small(self.shares)

    @cached_property
    def _narrow(self) -> tuple[Any, Any, Floats] | None:
        """W' = left right - diag(own), if that makes a much smaller system than W itself.

        A dominant retailer's own term joins the product, or 1 + interaction own could vanish.
        """
        dominant = np.flatnonzero(self._own > 0.5)
        if self.size < 2 * (self._volumes.shape[1] + len(dominant)):
            return None
        picks = sparse.eye_array(self.size, format="csc")[:, dominant]
        left = sparse.hstack([self._volumes, picks], format="csr")
        right = sparse.hstack([self._presence, picks * -self._own[dominant]], format="csc").T
        return _dense_if_small(left), _dense_if_small(right), self._own * (self._own <= 0.5)

    def table(self, markets: Ints) -> Floats:
        """The markets' retailer covariance as Chebyshev series in atanh(interaction).

        It is panels x terms x entries; the entries are the lower triangle, by columns.
        """
        nodes = np.cos(np.pi * (np.arange(TABLE_TERMS) + 0.5) / TABLE_TERMS)
        triangle = np.triu_indices(len(markets))
        table = np.empty((TABLE_PANELS, TABLE_TERMS, len(triangle[0])))
        for panel, values in enumerate(table):
            places = TABLE_REACH * ((2 * panel + 1 + nodes) / TABLE_PANELS - 1)
            for row, interaction in zip(values, np.tanh(places), strict=True):
                loadings = self.loadings(interaction, markets)
                row[:] = (loadings.T @ loadings)[triangle]
            values[:] = fft.dct(values, axis=0) / TABLE_TERMS
            values[0] /= 2
        return table


def _dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _dense_if_small(matrix: Any) -> Any:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 50_000 else matrix

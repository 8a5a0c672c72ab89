"""A field's covariance among the fitted markets, and kriging from them to other places.

theta is (interaction, scale, sigma_retailer, sigma_distance, sigma_independent).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from spcore import _kriging
from spcore.arrays import Floats, Ints
from spcore.kriging.covariance import RetailerStructure, distance_covariance

INTERACTION, SCALE, RETAILER, DISTANCE, INDEPENDENT = range(5)
_ENTRIES_PER_CHUNK = 500_000


class Sites(NamedTuple):
    """Planar points near the origin, each with the retailers of the market `hosts` names."""

    points: Floats
    hosts: Ints

    def take(self, rows: Any) -> "Sites":
        return Sites(self.points[rows], self.hosts[rows])

    @property
    def extent(self) -> float:
        """The diameter of the circle about the origin that holds them."""
        return 2 * float(np.hypot(*self.points.T).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Layout:
    """The fitted markets. With `low_rank`, no matrix of markets by markets is made."""

    sites: Sites
    kernel: str
    retailers: RetailerStructure | None
    low_rank: bool

    def __len__(self) -> int:
        return len(self.sites.points)


class Kriged(NamedTuple):
    """Of a place's variance, the fitted markets account for `explained` and leave `left`."""

    mean: Floats
    explained: Floats
    left: Floats


class Field:
    """Lambda(theta), or the sum over several rows of theta, plus `noise` on the diagonal.

    `targets` are the places that `krige` predicts.
    """

    def __init__(
        self,
        layout: Layout,
        theta: Floats,
        targets: Sites | None = None,
        noise: Floats | float = 0.0,
    ) -> None:
        self._layout, self._thetas = layout, np.atleast_2d(theta)
        self._targets = layout.sites.take(slice(0)) if targets is None else targets
        self._extent = max(layout.sites.extent, self._targets.extent)
        self._nugget = float((self._thetas[:, INDEPENDENT] ** 2).sum())
        self._diagonal = np.full(len(layout), self._nugget) + noise
        self._hosts = np.union1d(layout.sites.hosts, self._targets.hosts)
        blocks = [
            theta[RETAILER] * layout.retailers.loadings(theta[INTERACTION], self._hosts).T
            for theta in self._thetas
            if layout.retailers is not None and theta[RETAILER] > 0
        ]
        self._loadings = np.hstack([np.empty((len(self._hosts), 0)), *blocks])
        self._waves = self._thetas[self._thetas[:, DISTANCE] > 0][:, [SCALE, DISTANCE]]

    def covariance(self, rows: Any = slice(None)) -> Floats:
        """Among some of the fitted markets."""
        sites = self._layout.sites.take(rows)
        return self._between(sites, sites) + np.diag(self._diagonal[rows])

    def solve(self, values: Floats) -> Floats:
        """Lambda^-1 values, for markets x columns."""
        if not self._layout.low_rank:
            return self._root_inverse.T @ (self._root_inverse @ values)
        return values / self._diagonal[:, None] - self._spread.T @ (self._spread @ values)

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of Lambda^-1."""
        if not self._layout.low_rank:
            return (self._root_inverse**2).sum(axis=0)
        return 1 / self._diagonal - (self._spread**2).sum(axis=0)

    @property
    def variances(self) -> Floats:
        """The diagonal of Lambda."""
        return self._structured_variance(self._layout.sites) + self._diagonal

    @property
    def logdet(self) -> float:
        diagonal = np.log(self._diagonal).sum() if self._layout.low_rank else 0.0
        return float(diagonal - 2 * np.log(self._root_inverse.diagonal()).sum())

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent draws from N(0, Lambda), markets x count."""
        noise = rng.normal(size=(len(self._layout), count))
        if not self._layout.low_rank:
            return np.linalg.cholesky(self.covariance()) @ noise
        shared = self._own_factors @ rng.normal(size=(self._own_factors.shape[1], count))
        return shared + np.sqrt(self._diagonal)[:, None] * noise

    def whiten(self, values: Floats) -> Floats:
        """Lambda^-1/2 values. The symmetric root keeps each row near its own market."""
        if not self._layout.low_rank:
            roots, basis = np.linalg.eigh(self.covariance())
            return basis @ (basis.T @ values / np.sqrt(roots)[:, None])
        sd = np.sqrt(self._diagonal)[:, None]
        basis, singular, _ = np.linalg.svd(self._own_factors / sd, full_matrices=False)
        shrink = 1 / np.sqrt(1 + singular**2) - 1
        return values / sd + basis @ (shrink[:, None] * (basis.T @ (values / sd)))

    def krige(self, values: Floats) -> Kriged:
        """The targets given `values` (markets x columns) of a field with mean zero."""
        low_rank, root = self._layout.low_rank, self._root_inverse
        weights = root.T @ (self._spread @ values) if low_rank else self.solve(values)
        means, totals, left = [np.empty((0, values.shape[1]))], [np.empty(0)], [np.empty(0)]
        for sites in self._target_chunks():
            links = self._factors(sites) if low_rank else self._between(sites, self._layout.sites)
            total, reduced = self._structured_variance(sites), links @ root.T
            squares = np.einsum("ij,ij->i", reduced, reduced)
            means.append(links @ weights)
            totals.append(total)
            left.append(squares if low_rank else np.maximum(total - squares, 0))
        unknown = np.concatenate(left)
        return Kriged(np.vstack(means), np.concatenate(totals) - unknown, unknown + self._nugget)

    def _target_chunks(self) -> Iterator[Sites]:
        step = 1 + _ENTRIES_PER_CHUNK // max(len(self._root_inverse), 1)
        for start in range(0, len(self._targets.hosts), step):
            yield self._targets.take(slice(start, start + step))

    def _host_rows(self, sites: Sites) -> Ints:
        return np.searchsorted(self._hosts, sites.hosts)

    def _structured_variance(self, sites: Sites) -> Floats:
        by_host = np.einsum("ij,ij->i", self._loadings, self._loadings)
        return by_host[self._host_rows(sites)] + (self._waves[:, 1] ** 2).sum()

    def _between(self, sites: Sites, others: Sites) -> Floats:
        """The covariance without its diagonal part."""
        hosts, rows = np.unique(self._host_rows(sites), return_inverse=True)
        total = (self._loadings[hosts] @ self._loadings[self._host_rows(others)].T)[rows]
        for scale, sd in self._waves:
            total += sd**2 * distance_covariance(
                sites.points, others.points, scale=scale, kernel=self._layout.kernel, threads=1
            )
        return total

    def _factors(self, sites: Sites) -> Floats:
        """F, with F F' the covariance without its diagonal part."""
        waves = [
            sd * _kriging.bessel_features(sites.points, frequency, self._extent)
            for frequency, sd in self._waves
        ]
        return np.hstack([self._loadings[self._host_rows(sites)], *waves])

    @cached_property
    def _own_factors(self) -> Floats:
        return self._factors(self._layout.sites)

    @cached_property
    def _root_inverse(self) -> Floats:
        """L^-1, where L L' is Lambda or, for low rank, I + F' D^-1 F."""
        if self._layout.low_rank:
            scaled = self._own_factors / np.sqrt(self._diagonal)[:, None]
            matrix = np.eye(scaled.shape[1]) + scaled.T @ scaled
        else:
            matrix = self.covariance()
        if matrix.size == 0:
            return matrix
        return linalg.lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0]

    @cached_property
    def _spread(self) -> Floats:
        """S, with Lambda^-1 = D^-1 - S'S."""
        return self._root_inverse @ self._own_factors.T / self._diagonal

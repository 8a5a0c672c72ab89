"""What outlets take from each other, and which sites to add (Finazzi, 2013).

Two outlets at distance d compete by f = exp(-(d / competition_range)^shape). A range of zero means
no competition, even at one address.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spcore import _potential
from spcore.arrays import Floats, Ints, as_floats
from spcore.threads import thread_count

_ENTRIES_PER_CHUNK = 2_000_000


def competition_share(
    points: ArrayLike,
    competition_range: float,
    shape: float = 1.0,
    *,
    targets: ArrayLike | None = None,
    threads: int | None = None,
) -> Floats:
    """The share of its potential that each outlet sells: 1 / (1 + the sum of f over its rivals).

    `points` is n x 2 or n x 3. With `targets`, the share of one more outlet at each of those.
    Terms below 1e-16 are left out, so a short range costs time linear in the points.
    """
    points = as_floats(points, "points", None, None)
    if points.shape[1] not in (2, 3):
        raise ValueError("points must have two or three columns")
    if targets is not None:
        targets = as_floats(targets, "targets", None, points.shape[1])
    if competition_range == 0:
        return np.ones(len(points if targets is None else targets))
    sums = _potential.sum_decay(points, targets, competition_range, shape, thread_count(threads))
    return 1 / (sums if targets is None else 1 + sums)


@dataclass(frozen=True)
class Competition:
    range: float
    shape: float

    def share(self, points: Floats, targets: Floats | None = None) -> Floats:
        return competition_share(points, self.range, self.shape, targets=targets)

    def between(self, a: Floats, b: Floats) -> Floats:
        """f for each pair."""
        if self.range == 0:
            return np.zeros((len(a), len(b)))
        return _potential.decay_matrix(a, b, self.range, self.shape, thread_count())

    def taken(self, outlets: Floats, potential: Floats, candidates: Floats) -> Floats:
        """What one more outlet at each candidate would take from all the others together."""
        if self.range == 0:
            return np.zeros(len(candidates))
        return _potential.sales_taken(
            outlets, potential, candidates, self.range, self.shape, thread_count()
        )

    def choose(
        self,
        existing: tuple[Floats, Floats],
        candidates: tuple[Floats, Floats],
        most: int,
        min_distance: float,
        *,
        net: bool,
    ) -> Ints:
        """The candidates in the order of opening; both sets are (points, potential).

        Each step takes the one that would sell most or, if `net`, add most to the total. The list
        ends early when none would sell, or add, anything.
        """
        most = min(most, len(candidates[0]))
        sets = (*existing, *candidates)
        return _potential.choose_sites(
            *sets, self.range, self.shape, most, min_distance, net, thread_count()
        )

    def growth(self, outlets: Floats, sales: Floats, sites: Floats) -> tuple[Floats, Floats]:
        """As `sites` open in turn: the share of site j once site k is open, at [k, j] and zero
        for j > k; and the total of today's `sales` that the `outlets` then keep."""
        rivalry = self.between(sites, sites)
        np.fill_diagonal(rivalry, 0.0)
        shares = np.tril(1 / (np.cumsum(rivalry, axis=0) + 1 / self.share(outlets, sites)))
        before = self.share(outlets)
        touched = self.share(sites, outlets) < 1
        kept = np.full(len(sites), sales[~touched].sum())
        rows, size = np.flatnonzero(touched), 1 + _ENTRIES_PER_CHUNK // max(len(sites), 1)
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            added = np.cumsum(self.between(outlets[part], sites), axis=1)
            kept += sales[part] @ (1 / (1 + added * before[part, None]))
        return shares, kept

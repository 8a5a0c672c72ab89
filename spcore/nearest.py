"""Nearest neighbours among rows that share points, with tied distances sharing their ranks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spcore.arrays import Floats, Ints
from spcore.threads import thread_count

# Distances tie when they differ by less than this share, or by the rounding of the coordinates.
_TIE, _ROUNDING = 1e-9, 16 * np.finfo(float).eps
_ENTRIES_PER_QUERY = 2_000_000


class RankTable(NamedTuple):
    """For a row at point i, the rows at point column[p] span the ranks first[p] to last[p],
    counted from 0 and without `last`; p runs from start[i] to start[i + 1], nearest first.

    A point lists itself only if it has other rows.
    """

    start: Ints
    column: Ints
    first: Ints
    last: Ints

    def weights(self, rank_weights: Floats) -> sparse.csr_array:
        """M, with M[i, j] the weight that a row at i gives to each row at j."""
        cumulative = np.concatenate([[0.0], np.cumsum(rank_weights)])
        reach = len(rank_weights)
        within = np.flatnonzero(self.first < reach)
        first, last = self.first[within], self.last[within]
        values = (cumulative[np.minimum(last, reach)] - cumulative[first]) / (last - first)
        size = len(self.start) - 1
        parts = values, self.column[within], np.searchsorted(within, self.start)
        matrix = sparse.csr_array(parts, shape=(size, size))
        matrix.sort_indices()
        return matrix


def rank_neighbors(points: Floats, counts: Ints, ranks: int) -> RankTable:
    """The first `ranks` neighbours of rows, of which counts[i] >= 1 lie at points[i]."""
    if not 1 <= ranks < counts.sum():
        raise ValueError("ranks must be at least 1, and below the number of rows")
    tree = KDTree(points, balanced_tree=False)
    rounding = _ROUNDING * np.abs(points).max()
    pending, found = tree.indices, []  # in the tree's order, queries find their nodes in the cache
    size = int(min(ranks, 1.5 * ranks / counts.mean())) + 3
    while len(pending):
        size = min(size, len(points))
        pieces = np.array_split(pending, -(-len(pending) * size // _ENTRIES_PER_QUERY))
        answers = [
            _query(tree, counts, piece, size, ranks, rounding) for piece in pieces if len(piece)
        ]
        found += [entries for entries, _ in answers]
        pending, size = np.concatenate([short for _, short in answers]), 2 * size
    source, column, first, last = np.concatenate(found, axis=1)
    order = np.argsort(source, kind="stable")
    start = np.concatenate([[0], np.cumsum(np.bincount(source, minlength=len(points)))])
    return RankTable(start, column[order], first[order], last[order])


def _query(
    tree: KDTree, counts: Ints, sources: Ints, size: int, ranks: int, rounding: float
) -> tuple[Ints, Ints]:
    """Entries (source, column, first, last), and the sources that need over `size` points."""
    workers = thread_count() if len(sources) * size > 30_000 else 1
    answer = tree.query(tree.data[sources], size, workers=workers)
    distance, column = (np.reshape(part, (len(sources), size)) for part in answer)
    others = counts[column] - (column == sources[:, None])
    through = np.cumsum(others, axis=1)
    opens = np.ones(column.shape, dtype=bool)
    opens[:, 1:] = np.diff(distance, axis=1) > _TIE * distance[:, 1:] + rounding
    closes = np.roll(opens, -1, axis=1)
    first = np.maximum.accumulate(np.where(opens, through - others, 0), axis=1)
    last = np.minimum.accumulate(np.where(closes, through, through[:, -1:])[:, ::-1], axis=1)[
        :, ::-1
    ]
    # The farthest group may have members that the query did not reach.
    complete = (first[:, -1] >= ranks) | (size == tree.n)
    keep = complete[:, None] & (first < ranks) & (others > 0)
    source = np.broadcast_to(sources[:, None], column.shape)
    return np.array([part[keep] for part in (source, column, first, last)]), sources[~complete]

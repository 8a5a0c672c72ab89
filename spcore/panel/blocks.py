"""The cells of a panel, in blocks whose errors are independent: periods, or store-periods."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from spcore import _panel
from spcore.arrays import Bools, Floats, Ints
from spcore.threads import thread_count


@dataclass(frozen=True, eq=False)
class Blocks:
    """Blocks with the same weights share an area, and a row of an area is a site.

    `weights` (sites x sites) is block diagonal, cut at `area_start`; site s lies in the place
    place[s]. Block b has a cell for each site of area[b]. Cell c has the random effect group[c].
    """

    weights: sparse.csr_array
    area_start: Ints
    place: Ints
    area: Ints
    group: Ints
    groups: int

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.area_start)[self.area]

    @cached_property
    def start(self) -> Ints:
        """Each block's first cell, and then the number of cells."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def block(self) -> Ints:
        """The block of each cell."""
        return np.repeat(np.arange(len(self.area)), self.sizes)

    def sites(self, cells: Ints) -> Ints:
        return cells + (self.area_start[self.area] - self.start[:-1])[self.block[cells]]

    def mask(self, cells: Ints) -> Bools:
        chosen = np.zeros(len(self.group), dtype=bool)
        chosen[cells] = True
        return chosen

    def rows(self, matrix: sparse.csr_array, cells: Ints) -> sparse.csr_array:
        """Some rows of the cells x cells matrix that repeats `matrix` (sites x sites) by block."""
        sites = self.sites(cells)
        taken = matrix[sites]
        columns = taken.indices + np.repeat(cells - sites, np.diff(taken.indptr))
        return sparse.csr_array((taken.data, columns, taken.indptr), (len(cells), len(self.group)))

    def filter(self, lam: float, z: Floats, *, transpose: bool = False) -> Floats:
        """B Z or B' Z, for B = I - lambda W in each block and Z of cells x k."""
        layout = self.weights, self.area_start, self.area
        return _panel.filter_cells(*layout, lam, transpose, z, thread_count())

    def near(self, chosen: Bools, *, both_ways: bool = False) -> Bools:
        """The cells whose row of B, or with `both_ways` of B'B, has a chosen cell."""
        reach = self.filter(-1.0, chosen[:, None].astype(float))
        return (self.filter(-1.0, reach, transpose=True) if both_ways else reach)[:, 0] > 0


def period_blocks(weights: sparse.csr_array, unit: Ints, period: Ints) -> tuple[Blocks, Ints]:
    """A block of all the units for each distinct period; and the cell of each (unit, period)."""
    size = weights.shape[0]
    block, count = _compact(period)
    units, one_area = np.arange(size), np.zeros(count, dtype=np.int64)
    blocks = Blocks(weights, np.array([0, size]), units, one_area, np.tile(units, count), size)
    return blocks, block * size + unit


def store_blocks(
    weights: sparse.csr_array,
    store: Ints,
    period: Ints,
    zone: Ints,
    rescale: bool,
    threads: int | None = None,
) -> tuple[Blocks, Ints]:
    """A block of the listed zones for each store-period; and the cell of each entry.

    Groups number the distinct stores in rising order. Repeated entries share a cell.
    """
    size = weights.shape[0]
    (store, stores), (period, periods) = _compact(store), _compact(period)
    block, count = _compact(store * periods + period)
    keys, first, cell = np.unique(block * size + zone, return_index=True, return_inverse=True)
    zones = keys % size
    start = np.searchsorted(keys, np.arange(count + 1) * size).tolist()
    known: dict[bytes, int] = {}
    area = [known.setdefault(zones[a:b].tobytes(), len(known)) for a, b in pairwise(start)]
    place = np.frombuffer(b"".join(known), dtype=zones.dtype)
    area_start = np.cumsum([0, *map(len, known)]) // zones.itemsize
    parts = _panel.cut_weights(weights, area_start, place, rescale, thread_count(threads))
    cut = sparse.csr_array(parts, shape=(len(place), len(place)))
    return Blocks(cut, area_start, place, np.array(area), store[first], stores), cell


def _compact(codes: Ints) -> tuple[Ints, int]:
    """The rank of each code among the distinct ones, and their number."""
    low = int(codes.min())
    if int(codes.max()) - low > 4 * len(codes):
        distinct, ranks = np.unique(codes, return_inverse=True)
        return ranks, len(distinct)
    ranks = np.cumsum(np.bincount(codes - low) > 0) - 1
    return ranks[codes - low], int(ranks[-1]) + 1

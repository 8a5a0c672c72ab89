"""The random effects and the unseen cells of a panel, given the seen ones."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from spcore.arrays import Bools, Floats, Ints, with_values
from spcore.factor import Factor, factorize
from spcore.panel.blocks import Blocks

_ROWS_AT_ONCE = 20_000


class PanelKriging:
    """Conditions each column of `z`, whose rows are the cells `seen`. Variances are over sigma^2.

    The spatial errors are u = Z + J x. The unknown x holds the effects over sqrt(ratio), and then
    the values of the holes: unseen cells in blocks that have data. Its precision is
    H = J'B'BJ + diag(I, 0). A block without data depends on the rest through its effects alone.
    """

    def __init__(self, blocks: Blocks, seen: Ints, z: Floats, lam: float, ratio: float) -> None:
        self.blocks, self._lam, self._scale = blocks, lam, float(np.sqrt(ratio))
        cells, groups = len(blocks.group), blocks.groups
        self._seen = blocks.mask(seen)
        self._informed = np.bincount(blocks.block[seen], minlength=len(blocks.area)) > 0
        informed = self._informed[blocks.block]
        self.holes: Bools = informed & ~self._seen
        # The unknown that a cell's value rests on: its own if it is a hole, else its group's.
        self._unknown = np.where(self.holes, groups + np.cumsum(self.holes) - 1, blocks.group)
        holes = np.flatnonzero(self.holes)
        size = groups + len(holes)
        self._j = sparse.csr_array(
            (
                np.append(np.full(cells, -self._scale), np.ones(len(holes))),
                (np.append(np.arange(cells), holes), np.append(blocks.group, self._unknown[holes])),
            ),
            shape=(cells, size),
        )
        self._b = sparse.eye_array(len(blocks.place), format="csr") - lam * blocks.weights
        distinct, copies = self._distinct(np.flatnonzero(informed), blocks.near(self.holes))
        weight = sparse.diags_array(np.sqrt(np.bincount(copies)), shape=(len(distinct),) * 2)
        shocks = weight @ (blocks.rows(self._b, distinct) @ self._j)
        self._root = sparse.vstack([sparse.eye_array(groups, size), shocks], format="csr")
        self._factor = factorize(self._root.T.tocsr() @ self._root, symmetric=True)

        self._values = np.zeros((cells, z.shape[1]))
        self._values[seen] = z
        self._x = -self._factor.solve(self._j.T @ self._precision_times(self._values))

    @property
    def effects(self) -> Floats:
        """The mean of each group's effect (groups x k)."""
        return self._scale * self._x[: self.blocks.groups]

    @property
    def effect_variances(self) -> Floats:
        return self._scale**2 * self._variances[: self.blocks.groups]

    @property
    def errors(self) -> Floats:
        """The mean of u (cells x k), in the blocks that have data."""
        return self._values + self._j @ self._x

    def predict(self, cells: Ints) -> tuple[Floats, Floats]:
        """The cells' means (cells x k) and variances. A seen one is predicted from the others."""
        seen, blank = self._seen[cells], ~self._informed[self.blocks.block[cells]]
        unknown, scale = self._unknown[cells], np.where(self.holes[cells], 1.0, self._scale)
        mean, variance = scale[:, None] * self._x[unknown], np.zeros(len(cells))
        if not seen.all():
            variance = scale**2 * self._variances[unknown]
        if blank.any():
            _, factor, site = self._blank_areas(cells[blank])
            variance[blank] += factor.inverse_diagonal()[site]
        if seen.any():
            mean[seen], variance[seen] = self._leave_out(cells[seen])
        return mean, variance

    def sampler(self, cells: Ints) -> Callable[[np.random.Generator, int], Floats]:
        """Draws (cells x count) of the unseen cells' joint departures from their means."""
        if self._seen[cells].any():
            raise ValueError("only unseen cells can be drawn")
        blocks = self.blocks
        unknown, scale = self._unknown[cells], np.where(self.holes[cells], 1.0, self._scale)
        blank = np.flatnonzero(~self._informed[blocks.block[cells]])
        layers = []
        if len(blank):
            b, factor, site = self._blank_areas(cells[blank])
            # One solve serves one block of each area: layer n has each area's nth block.
            used, block = np.unique(blocks.block[cells[blank]], return_inverse=True)
            order = np.argsort(blocks.area[used], kind="stable")
            areas, layer = blocks.area[used[order]], np.empty(len(used), dtype=int)
            layer[order] = np.arange(len(used)) - np.searchsorted(areas, areas)
            layers = [np.flatnonzero(layer[block] == n) for n in range(layer.max() + 1)]

        def draw(rng: np.random.Generator, count: int) -> Floats:
            # H = R'R, so H^-1 R' noise has the covariance H^-1.
            noise = rng.standard_normal((self._root.shape[0], count))
            draws = scale[:, None] * self._factor.solve(self._root.T @ noise)[unknown]
            for members in layers:
                errors = factor.solve(b.T @ rng.standard_normal((b.shape[0], count)))
                draws[blank[members]] += errors[site[members]]
            return draws

        return draw

    @property
    def draw_size(self) -> int:
        """About how many numbers one draw holds at a time."""
        return self._root.shape[0] + len(self.blocks.place)

    @cached_property
    def _variances(self) -> Floats:
        return self._factor.inverse_diagonal()

    def _precision_times(self, z: Floats) -> Floats:
        return self.blocks.filter(self._lam, self.blocks.filter(self._lam, z), transpose=True)

    def _leave_out(self, cells: Ints) -> tuple[Floats, Floats]:
        precision, weighted = self._own_precision(cells), self._precision_times(self.errors)[cells]
        # For a group's only cell both are about 1 / ratio, and a large ratio rounds them away. They
        # are then that group's sums, G'V^-1 G and G'V^-1 Z, which H and x give without cancelling.
        group = self.blocks.group[cells]
        alone = np.bincount(self.blocks.group[self._seen])[group] == 1
        if self._scale > 100 and alone.any():
            precision[alone] = (1 - self._variances[group[alone]]) / self._scale**2
            weighted[alone] = self._x[group[alone]] / self._scale
        return self._values[cells] - weighted / precision[:, None], 1 / precision

    def _own_precision(self, cells: Ints) -> Floats:
        """The diagonal of V^-1 = Q - QJ H^-1 J'Q, from the entries of H^-1 that it touches."""
        blocks, q = self.blocks, self._b.T.tocsr() @ self._b
        distinct, copies = self._distinct(cells, blocks.near(self.holes, both_ways=True))
        pieces = np.array_split(distinct, -(-len(distinct) // _ROWS_AT_ONCE))
        links = [blocks.rows(q, piece) @ self._j for piece in pieces]
        pattern = sparse.vstack(links, format="csr")
        pattern = with_values(pattern, np.ones(pattern.nnz))
        inverse = self._factor.selected_inverse(pattern.T.tocsr() @ pattern)
        explained = np.concatenate([(link @ inverse).multiply(link).sum(axis=1) for link in links])
        return (q.diagonal()[blocks.sites(distinct)] - explained)[copies]

    def _distinct(self, cells: Ints, near_hole: Bools) -> tuple[Ints, Ints]:
        """Cells that stand for all, and the one for each: away from holes, those of one site and
        group have the same rows of BJ and QJ."""
        alike = self.blocks.sites(cells) * self.blocks.groups + self.blocks.group[cells]
        keys = np.where(near_hole[cells], -1 - cells, alike)
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        return cells[first], copies

    def _blank_areas(self, cells: Ints) -> tuple[sparse.csr_array, Factor, Ints]:
        """B and the factor of B'B on the areas of these cells, and each cell's row there."""
        blocks = self.blocks
        wanted = np.zeros(len(blocks.area_start) - 1, dtype=bool)
        wanted[blocks.area[blocks.block[cells]]] = True
        sites = np.flatnonzero(np.repeat(wanted, np.diff(blocks.area_start)))
        b = self._b[sites][:, sites]
        factor = factorize(b.T.tocsr() @ b, symmetric=True)
        return b, factor, np.searchsorted(sites, blocks.sites(cells))

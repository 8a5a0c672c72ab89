"""The GLS transforms of Hunneman's (2011) two panel models, on plain arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import spilu

from spcore import _panel
from spcore.arrays import Floats, Ints, as_floats, as_indices, with_values
from spcore.autoregression import SpatialFilter
from spcore.lambda_search import search_lambda
from spcore.panel.blocks import period_blocks, store_blocks
from spcore.panel.gls import EffectsGls, Span

_LARGEST_CODE = 2**62


class PanelGls(EffectsGls):
    """A random effect for each unit, and (I - lambda W) u_t = e_t in each period.

    Row r of `z` (rows x k) belongs to unit[r], a row of `weights`, in period[r], any whole number
    from 0. Cells without a row are integrated out. `terms(lam, ratio)` gives the likelihood.
    """

    def __init__(
        self,
        weights: Any,
        unit: ArrayLike,
        period: ArrayLike,
        z: ArrayLike,
        *,
        threads: int | None = None,
    ) -> None:
        self._filter, z = _as_filter(weights), _as_rows(z)
        unit = as_indices(unit, "unit", self._filter.size, len(z))
        period = as_indices(period, "period", _LARGEST_CODE, len(z))
        super().__init__(*period_blocks(self._filter.weights, unit, period), z, threads)

    def span(self) -> Span:
        return Span(-self._filter.upper, self._filter.upper)

    @property
    def widest_span(self) -> Span:
        return Span(self._filter.lower, self._filter.upper)

    def rough_lambda(self, rest: Callable[[Floats], Floats], share: float) -> float:
        weight = share * len(self.blocks.area)
        return search_lambda(self._filter, lambda lam: rest(lam) / weight).lam

    def _filter_logdets(self, lams: Floats) -> Floats:
        return len(self.blocks.area) * np.array([self._filter.logdet(lam) for lam in lams])

    def _group_parts(self) -> tuple[list[Any], list[Any], Floats]:
        w, blocks = self._filter.weights, self.blocks
        parts = [sparse.eye_array(blocks.groups, format="csr"), w + w.T, w.T.tocsr() @ w]
        mixed = [part[blocks.group[self._unseen]] for part in parts]
        # Every period has the same W, and D sums to zero over the periods.
        return [len(blocks.area) * part for part in parts], mixed, np.zeros((2, *self.means.shape))


class StoreGls(EffectsGls):
    """A random effect for each store, and (I - lambda W_st) u = e in each store-period.

    `store`, `period` and `zone` (a row of `weights`) list the cells: first one for each row of `z`
    (rows x k), then any whose value was not seen. W_st is `weights` cut to the zones listed for a
    store-period, and with `rescale` its rows sum to one. `terms(lam, ratio)` gives the likelihood.
    """

    def __init__(
        self,
        weights: Any,
        store: ArrayLike,
        period: ArrayLike,
        zone: ArrayLike,
        z: ArrayLike,
        *,
        rescale: bool = True,
        threads: int | None = None,
    ) -> None:
        self._whole, self._rescale, z = _as_filter(weights), bool(rescale), _as_rows(z)
        zone = as_indices(zone, "zone", self._whole.size, None)
        store = as_indices(store, "store", _LARGEST_CODE, len(zone))
        period = as_indices(period, "period", _LARGEST_CODE, len(zone))
        if len(zone) < len(z):
            raise ValueError("store, period and zone must list every row of z")
        blocks, cell = store_blocks(
            self._whole.weights, store, period, zone, self._rescale, threads
        )
        if len(blocks.group) < len(cell):
            raise ValueError("a cell is listed twice")
        super().__init__(blocks, cell[: len(z)], z, threads)

    def span(self) -> Span:
        """The range that suits any trade area: cutting W never raises its largest eigenvalue."""
        upper = 1.0 if self._rescale else self._whole.upper
        return Span(-upper, upper)

    @cached_property
    def widest_span(self) -> Span:
        areas, usual = SpatialFilter(self.blocks.weights), self.span()
        return Span(min(areas.lower, usual.lower), max(areas.upper, usual.upper))

    def rough_lambda(self, rest: Callable[[Floats], Floats], share: float) -> float:
        # lambda = upper tanh(x); eight nodes take one pass over the areas.
        nodes, grid = np.array([-2, -0.8, -0.3, 0, 0.3, 0.6, 1, 1.6, 2.6]), np.arange(-2, 2.6, 0.01)
        upper = self.span().upper
        curve = make_interp_spline(nodes, self.filter_logdets(list(upper * np.tanh(nodes))), 5)
        lams = upper * np.tanh(grid)
        return float(lams[np.argmax(share * curve(grid) + rest(lams))])

    def _filter_logdets(self, lams: Floats) -> Floats:
        blocks = self.blocks
        each = _panel.area_logdets(
            blocks.weights, blocks.area_start, self._rank, lams, self._threads
        )
        return np.bincount(blocks.area) @ each

    @cached_property
    def _rank(self) -> Ints:
        return elimination_rank(self._whole.weights)[self.blocks.place]

    def _group_parts(self) -> tuple[list[Any], list[Any], Floats]:
        blocks, unseen = self.blocks, self._unseen
        first_blocks = np.searchsorted(blocks.group[blocks.start[:-1]], np.arange(blocks.groups))
        sums = np.add.reduceat(self._sums, first_blocks).reshape(blocks.groups, 2, 2, -1)
        # 1'P [1, D] for each store, and P1 at the unseen cells.
        totals = np.array([sums[:, 0, 0], sums[:, 0, 1] + sums[:, 1, 0], sums[:, 1, 1]])
        at_unseen = [np.ones(len(unseen)), *self._at_unseen[..., 0].T]
        places, shape = (np.arange(len(unseen)), blocks.group[unseen]), (len(unseen), blocks.groups)
        mixed = [sparse.csr_array((values, places), shape) for values in at_unseen]
        for matrix in mixed:
            matrix.eliminate_zeros()
        own = [sparse.diags_array(total[:, 0], format="csr") for total in totals]
        return own, mixed, totals[1:, :, 1:]


def elimination_rank(weights: sparse.csr_array) -> Ints:
    """Each zone's place in a minimum-degree order. No part of the map fills in more than the whole.

    SciPy offers the order only with a factorisation, so ask for one that drops every entry.
    """
    links = with_values(weights, np.full(weights.nnz, 1e-9))
    matrix = (sparse.eye_array(weights.shape[0], format="csr") + links).tocsc()
    options = {"SymmetricMode": True}
    incomplete = spilu(matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", options=options)
    return incomplete.perm_c.astype(np.int64)


def _as_filter(weights: Any) -> SpatialFilter:
    return weights if isinstance(weights, SpatialFilter) else SpatialFilter(weights)


def _as_rows(z: ArrayLike) -> Floats:
    z = as_floats(z, "z", None, None)
    if len(z) == 0:
        raise ValueError("z must have a row")
    return z

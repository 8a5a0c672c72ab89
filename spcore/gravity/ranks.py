"""Sums over each neighbour rank, from which any number of neighbours and any decay follow.

C = sum_h omega_h N_h, where N_h averages the rows at rank h.
"""

import numpy as np
from scipy import sparse

from spcore.arrays import Floats
from spcore.gravity.dependence import Market

_CHUNK_ENTRIES = 2_000_000


class RankSums:
    """For the columns Z: `blocks` holds the cross-products of [Z, SZ, N_1 Z, N_2 Z, ...]."""

    def __init__(self, market: Market, z: Floats, ranks: int) -> None:
        self.ranks = ranks
        table = market.rank_table(ranks)
        self._source = np.repeat(np.arange(market.zones), np.diff(table.start))
        last = np.minimum(table.last, ranks)
        lengths = np.maximum(last - table.first, 0)
        start = np.concatenate([[0], np.cumsum(lengths)])
        rank = np.arange(start[-1]) + np.repeat(table.first - start[:-1], lengths)
        shares = np.repeat(1 / (table.last - table.first), lengths)
        # Entry p of the rank table has the weight spans[p] @ omega in M.
        self._spans = sparse.csr_array((shares, rank, start), shape=(len(lengths), ranks))
        self._column = table.column
        self.blocks = self._cross_products(market, z)

        counts, own = market.zone_rows, self._source == table.column
        pairs = counts[self._source] * (counts[table.column] - own)
        self._traces = self._trace_products(market, pairs)
        # How often the ranks first..last are tied, per row.
        keys = (table.first * (ranks + 1) + last)[lengths > 0]
        often = np.bincount(keys, (pairs / (table.last - table.first))[lengths > 0]) / market.rows
        first, last = np.divmod(np.flatnonzero(often), ranks + 1)
        each = np.arange(ranks)[:, None]
        self._tied = ((first <= each) & (each < last)) * often[often > 0]

    def trace_of_square(self, omega: Floats) -> Floats:
        """tr(C^2) for rank weights (..., ranks)."""
        return ((omega @ self._traces) * omega).sum(axis=-1)

    def distance(self, omega: Floats, other: Floats) -> Floats:
        """The mean over rows of sum_j |C_ij - C'_ij|: zero when ties make two C's the same."""
        return np.abs((omega - other) @ self._tied).sum(axis=-1)

    def _trace_products(self, market: Market, pairs: Floats) -> Floats:
        """tr(N_h N_g), which sums over the pairs of rows that list each other."""
        numbers = np.arange(1, len(pairs) + 1)
        entries = sparse.csr_array((numbers, (self._source, self._column)), (market.zones,) * 2)
        # SciPy sets flags on a pair of index arrays, which an unpickled one refuses.
        reverse = np.asarray(entries[self._column.copy(), self._source]).ravel() - 1
        mutual = np.flatnonzero(reverse >= 0)
        weighted = sparse.diags_array(pairs[mutual].astype(float)) @ self._spans[mutual]
        return (weighted.T @ self._spans[reverse[mutual]]).toarray()

    def _cross_products(self, market: Market, z: Floats) -> Floats:
        ranks, k = self.ranks, z.shape[1]
        spans = self._spans.tocoo()
        source, column = self._source[spans.row], self._column[spans.row]
        slot = source * ranks + spans.col
        by_rank = sparse.csr_array(
            (spans.data, (slot, column)), (market.zones * ranks, market.zones)
        )
        own = np.bincount(slot, spans.data * (source == column), market.zones * ranks)
        own = own.reshape(market.zones, ranks)
        sums, store_lag, size = market.by_zone @ z, market.store_lag(z), (ranks + 2) * k
        gram, order = np.zeros((size, size)), market.by_zone.indices
        for rows in np.array_split(order, -(-market.rows * size // _CHUNK_ENTRIES)):
            zones = market.zone[rows]
            first, last = zones[0], zones[-1] + 1
            lags = (by_rank[first * ranks : last * ranks] @ sums).reshape(-1, ranks, k)
            stacked = np.empty((len(rows), ranks + 2, k))
            stacked[:, 0], stacked[:, 1] = z[rows], store_lag[rows]
            stacked[:, 2:] = lags[zones - first] - own[zones, :, None] * z[rows, None]
            flat = stacked.reshape(len(rows), size)
            gram += flat.T @ flat
        return np.ascontiguousarray(gram.reshape(ranks + 2, k, ranks + 2, k).transpose(0, 2, 1, 3))

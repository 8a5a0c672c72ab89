"""The power series' products, against the same products in SciPy."""

import time
from collections.abc import Callable

import numpy as np

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from spcore import _series
from spcore.gravity.dependence import _indicator
from spcore.gravity.logdet import SeriesSurface
from spcore.threads import thread_count

TERMS = 20


def case(small: bool) -> Case:
    zones = 500 if small else 100_000

    def prepare(compiled: bool) -> Callable[[], Answer]:
        table = spm.simulate.gravity(zones=zones, stores=100, params={"lambda": 0})
        market = spm.Gravity(
            table.attrs["formula"], table, **table.attrs["arguments"]
        )._layout.market
        m, own, start, store, h, *_ = SeriesSurface(market.dependence(34, 1), None, 0)._operator(
            0.8
        )
        probes = np.random.default_rng(0).choice(np.float32([-1, 1]), (market.rows, _series.PROBES))
        # A term reads the probes and M, and reads and writes the iterates and the zones' sums.
        traffic = 3 * probes.nbytes + 16 * m.nnz + 2 * 4 * _series.PROBES * zones

        def kernel() -> Answer:
            x, began = probes.copy(), time.perf_counter()
            moments = _series.power_moments(
                m, own, start, store, h, probes, x, TERMS, thread_count()
            )
            rate = TERMS * traffic / (time.perf_counter() - began) / 1e9
            return {"trace": moments[-1].mean(), "gbytes_per_s": rate}

        zone = np.repeat(np.arange(zones), np.diff(start))
        by_zone, by_store = (
            _indicator(codes, codes.max() + 1).astype(np.float32) for codes in (zone, store)
        )
        m32, h32, own32 = m.astype(np.float32), h.astype(np.float32), np.float32(own[zone, None])

        def scipy() -> Answer:
            x = probes
            for _ in range(TERMS):
                x = (m32 @ (by_zone @ x))[zone] - own32 * x + (h32 @ (by_store @ x))[store]
                moments = np.einsum("ij,ij->j", probes, x)
            return {"trace": moments.mean()}

        return kernel if compiled else scipy

    return Case(
        f"{TERMS} terms of the series, {zones * 8 // 3:,} rows, 32 probes",
        [
            Contender("kernel", lambda: prepare(True)),
            Contender("SciPy", lambda: prepare(False), peer=True),
        ],
        [Ratio("SciPy", "kernel")],
        [Agreement("kernel", "SciPy", "trace", 0.05)],
    )

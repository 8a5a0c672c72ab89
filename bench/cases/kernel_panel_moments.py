"""A panel's centred cross-products [V, WV]'[V, WV], against NumPy and SciPy on one thread."""

import time
from functools import partial

import numpy as np

from harness import Agreement, Case, Contender, Ratio

PERIODS, COLUMNS = 10, 5


def prepare(units: int, compiled: bool):
    from threadpoolctl import threadpool_limits

    import spmarket as spm
    from spcore import _panel

    rng = np.random.default_rng(0)
    w = spm.Weights.voronoi(rng.random((units, 2)), np.arange(units)).matrix
    z, cells = rng.normal(size=(PERIODS * units, COLUMNS)), np.arange(PERIODS * units)
    layout = w, np.array([0, units]), np.zeros(PERIODS, dtype=int), cells % units, units, cells

    def numpy():
        panel, gram = z.reshape(PERIODS, units, COLUMNS), 0.0
        for deviations in panel - panel.mean(axis=0):
            v = np.column_stack([np.ones(units), deviations])
            both = np.hstack([v, w @ v])
            gram = gram + both.T @ both
        return gram

    def work():
        with threadpool_limits(1):
            start = time.perf_counter()
            gram = _panel.centred_moments(*layout, z, 1)[1] if compiled else numpy()
            seconds = time.perf_counter() - start
        # Z is read twice, with each row's cell and group; W once a period.
        moved = 2 * (z.nbytes + 2 * cells.nbytes) + PERIODS * 16 * w.nnz
        return {
            "seconds": seconds,
            "norm": np.linalg.norm(gram),
            "gbytes_per_s": moved / seconds / 1e9,
        }

    return work


def case(small: bool) -> Case:
    units = 500 if small else 100_000
    return Case(
        f"Cross-products of {units:,} units x {PERIODS} periods x {COLUMNS} columns",
        [
            Contender("spcore", partial(prepare, units, True)),
            Contender("NumPy", partial(prepare, units, False), peer=True),
        ],
        [Ratio("NumPy", "spcore")],
        [Agreement("spcore", "NumPy", "norm", 1e-5)],
        one_thread=True,
    )

"""ln|I - lambda W| over many trade areas at eight lambdas, against SuperLU on one thread."""

import time
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harness import Agreement, Case, Contender, Ratio

LAMBDAS = np.linspace(-0.5, 0.9, 8)


def prepare(stores: int, zones: int, compiled: bool):
    from cases.panel_stores import simulate
    from spcore import _panel
    from spcore.panel.blocks import store_blocks
    from spcore.panel.models import elimination_rank

    table, links = simulate(stores, zones, False)
    blocks = store_blocks(links.matrix, *table[["store", "period", "zone"]].to_numpy().T - 1, True)[
        0
    ]
    rank = elimination_rank(links.matrix)[blocks.place]
    # SuperLU is given the same order, untimed.
    order = np.lexsort((rank, np.searchsorted(blocks.area_start, np.arange(len(rank)), "right")))
    w, identity = blocks.weights[order][:, order].tocsc(), sparse.eye_array(len(rank), format="csc")

    def factor(lam):
        return splu(identity - lam * w, "NATURAL", 0.0, options={"SymmetricMode": True})

    below = np.diff(factor(0.5).L.indptr) - 1.0
    flops = len(LAMBDAS) * (2 * below**2 + below).sum()

    def work():
        start = time.perf_counter()
        if compiled:
            logdets = _panel.area_logdets(blocks.weights, blocks.area_start, rank, LAMBDAS, 1)
        else:
            logdets = [np.log(factor(lam).U.diagonal()).sum() for lam in LAMBDAS]
        seconds = time.perf_counter() - start
        return {"seconds": seconds, "sum": np.sum(logdets), "gflops": flops / seconds / 1e9}

    return work


def case(small: bool) -> Case:
    stores, zones = (5, 30) if small else (50, 300)
    return Case(
        f"Log-determinants of {10 * stores} trade areas of about {zones} zones, at 8 lambdas",
        [
            Contender("spcore", partial(prepare, stores, zones, True)),
            Contender("SuperLU", partial(prepare, stores, zones, False), peer=True, repeats=3),
        ],
        [Ratio("SuperLU", "spcore")],
        [Agreement("spcore", "SuperLU", "sum", 1e-6)],
        one_thread=True,
    )

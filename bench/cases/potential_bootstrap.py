"""The parametric bootstrap at the size of Finazzi (2013), against the paper's EM in NumPy."""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from peers.potential import paper_em
from spmarket.potential.refits import draw_sales


def fitted():
    table = spm.simulate.market_potential(outlets=75, missing=5 / 75)
    return spm.MarketPotential("sales ~ traffic", table, coords=("x", "y")).fit()


def case(small: bool) -> Case:
    runs, sample = (20, 1) if small else (1000, 20)

    def ours() -> Callable[[], Answer]:
        result = fitted()

        def work() -> Answer:
            draws = result.bootstrap(runs)
            return {"loglik": draws["loglik"][:sample].mean(), "kept": draws["converged"].sum()}

        return work

    def paper() -> Callable[[], Answer]:
        result = fitted()
        problem = result._problem()
        points, x = problem.likelihood.points, problem.likelihood.x
        sales = draw_sales(problem, dict(result.params), 0, range(sample))
        threadpool_limits(1)  # threads only slow down matrices this small

        def work() -> Answer:
            began = time.perf_counter()
            logliks = [paper_em(points, y, x, result.params.to_numpy()[:-1]) for y in sales]
            seconds = (time.perf_counter() - began) * runs / sample
            return {"loglik": np.mean(logliks), "seconds": seconds}

        return work

    peer = f"paper's EM (from the first {sample})"
    return Case(
        f"{runs:,} bootstrap refits of MarketPotential, 75 outlets",
        [Contender("spmarket", ours, repeats=3), Contender(peer, paper, peer=True, repeats=1)],
        [Ratio(peer, "spmarket", at_least=50, label="MarketPotential, bootstrap: EM in NumPy")],
        [Agreement("spmarket", peer, "loglik", 1e-6, or_higher=True)],
    )

"""Covariance assembly and the low-rank solve, against the same formulas in NumPy and SciPy."""

import time
from collections.abc import Callable

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

import spcore
import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from spcore import _kriging
from spcore.kriging.field import Layout, Sites
from spcore.kriging.sampler import compile_space

THETA = np.array([0.33, 4.0, 0.15, 0.08, 0.07])
PERIODS = 52


def case(small: bool) -> Case:
    markets, retailers = (200, 20) if small else (5000, 185)
    rng = np.random.default_rng(0)
    points, values = rng.uniform(-0.5, 0.5, (markets, 2)), rng.normal(size=(markets, PERIODS))
    interaction, frequency, retailer, distance, independent = THETA
    sites = Sites(points, np.arange(markets))

    def timed(work: Callable[[], np.ndarray], rate: str, amount: float) -> Callable[[], Answer]:
        def run() -> Answer:
            began = time.perf_counter()
            found = work()
            seconds = time.perf_counter() - began
            return {"seconds": seconds, "sum": found[-1].sum(), rate: amount / seconds / 1e9}

        return run

    def assembly(kernel: str, compiled: bool) -> Callable[[], Answer]:
        def work() -> np.ndarray:
            if compiled:
                return spcore.distance_covariance(points, scale=frequency, kernel=kernel)
            d = cdist(points, points)
            return special.j0(frequency * d) if kernel == "bessel" else np.exp(-d / frequency)

        return timed(work, "gbytes_per_s", 8 * markets**2)

    def solve(compiled: bool) -> Callable[[], Answer]:
        table = spm.simulate.kriging(markets=markets, periods=3, retailers=retailers)
        structure = table.attrs["arguments"]["retailers"]._structure
        space = compile_space(Layout(sites, "bessel", structure, True))
        waves = _kriging.bessel_rank(frequency * sites.extent)
        shares, b = (
            retailer * structure.shares,
            np.eye(retailers) - interaction * structure.influence,
        )

        def woodbury() -> np.ndarray:
            angles = 2 * np.pi * np.arange(waves // 2) / waves
            phases = frequency * points @ [np.cos(angles), np.sin(angles)]
            f = distance / np.sqrt(waves / 2) * np.hstack([np.cos(phases), np.sin(phases)])
            cross = shares @ f
            core = np.block([[(shares @ shares.T).toarray(), cross], [cross.T, f.T @ f]])
            core += independent**2 * linalg.block_diag(b.T @ b, np.eye(waves))
            z = linalg.solve(core, np.vstack([shares @ values, f.T @ values]), assume_a="pos")
            return (values - shares.T @ z[:retailers] - f @ z[retailers:]) / independent**2

        rank, entries = retailers + waves, shares.nnz + markets * waves
        flops = entries * (4 * PERIODS + 2 * waves) + rank**3 / 3 + 2 * rank**2 * PERIODS
        work = (lambda: _kriging.solve(space, THETA, values)[1]) if compiled else woodbury
        return timed(work, "gflops", flops)

    jobs: dict[str, Callable[[bool], Callable[[], Answer]]] = {
        "Bessel": lambda compiled: assembly("bessel", compiled),
        "exponential": lambda compiled: assembly("exponential", compiled),
        "low-rank solve": solve,
    }
    return Case(
        f"{markets:,} markets: covariances, and a solve for {PERIODS} periods",
        [
            Contender(f"{name}, {side}", lambda j=job, s=side: j(s == "kernel"), side == "SciPy")
            for name, job in jobs.items()
            for side in ("kernel", "SciPy")
        ],
        [Ratio(f"{name}, SciPy", f"{name}, kernel") for name in jobs],
        [Agreement(f"{name}, kernel", f"{name}, SciPy", "sum", 1e-6) for name in jobs],
    )

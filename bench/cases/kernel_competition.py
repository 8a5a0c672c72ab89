"""The competition sums, against the same sums in NumPy."""

import time
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

import spcore
from harness import Agreement, Answer, Case, Contender, Ratio

# The distance takes 9 operations, the exponential 23, and the two sums 4.
FLOPS_PER_PAIR = 36


def case(small: bool) -> Case:
    points = np.random.default_rng(0).uniform(size=(500 if small else 15_000, 2))

    def kernel() -> Callable[[], Answer]:
        def work() -> Answer:
            began = time.perf_counter()
            share = spcore.competition_share(points, 0.1)
            rate = FLOPS_PER_PAIR * len(points) ** 2 / (time.perf_counter() - began) / 1e9
            return {"crowding": np.mean(1 / share), "gflops": rate}

        return work

    def numpy() -> Answer:
        parts = np.array_split(points, len(points) // 20)
        sums = [np.exp(cdist(part, points) * -10).sum(axis=1) for part in parts]
        return {"crowding": np.concatenate(sums).mean()}

    return Case(
        f"Competition among {len(points):,} outlets, all within reach",
        [Contender("kernel", kernel), Contender("NumPy", lambda: numpy, peer=True, repeats=3)],
        [Ratio("NumPy", "kernel")],
        [Agreement("kernel", "NumPy", "crowding", 1e-9)],
    )

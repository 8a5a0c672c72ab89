"""What this machine can do, for judging the kernels' rates."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from harness import Answer, Case, Contender
from spcore.threads import thread_count


def case(small: bool) -> Case:
    def dgemm() -> Callable[[], Answer]:
        a = np.random.default_rng(0).normal(size=(200 if small else 3000,) * 2)
        b = a.copy()

        def work() -> Answer:
            began = time.perf_counter()
            a @ b
            return {"gflops": 2 * len(a) ** 3 / (time.perf_counter() - began) / 1e9}

        return work

    def memory() -> Callable[[], Answer]:
        parts = np.ones((thread_count(), 2, 10_000 if small else 25_000_000))

        def work() -> Answer:
            began = time.perf_counter()
            with ThreadPoolExecutor(len(parts)) as pool:
                list(pool.map(lambda part: np.add(part[0], part[1], out=part[0]), parts))
            return {"gbytes_per_s": 1.5 * parts.nbytes / (time.perf_counter() - began) / 1e9}

        return work

    return Case("All cores", [Contender("dgemm", dgemm), Contender("x += y in memory", memory)])

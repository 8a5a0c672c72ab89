"""What this machine can do, for judging the kernels' rates."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from harness import Answer, Case, Contender
from spcore.threads import thread_count


def dgemm(threads: int, small: bool) -> Callable[[], Answer]:
    a = np.random.default_rng(0).normal(size=(200 if small else 3000,) * 2)
    b = a.copy()

    def work() -> Answer:
        with threadpool_limits(threads):
            began = time.perf_counter()
            a @ b
            return {"gflops": 2 * len(a) ** 3 / (time.perf_counter() - began) / 1e9}

    return work


def bandwidth(threads: int, small: bool) -> Callable[[], Answer]:
    """Of x += y, which reads both and writes one."""
    parts = np.ones((threads, 2, 10_000 if small else 25_000_000))

    def work() -> Answer:
        began = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda part: np.add(part[0], part[1], out=part[0]), parts))
        return {"gbytes_per_s": 1.5 * parts.nbytes / (time.perf_counter() - began) / 1e9}

    return work


def case(small: bool) -> Case:
    return Case(
        f"The machine, with {thread_count()} cores",
        [
            Contender(name + suffix, partial(prepare, threads, small))
            for name, prepare in (("dgemm", dgemm), ("memory bandwidth", bandwidth))
            for suffix, threads in (("", thread_count()), (", one thread", 1))
        ],
    )

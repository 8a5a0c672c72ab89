"""The cross-products of Z and WZ, and the diagonal of a sparse inverse, against SciPy."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import spcore
import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio
from spcore.factor import factorize

COLUMNS = 8


def weights_of(size: int) -> sparse.csr_array:
    xy = np.random.default_rng(0).random((size, 2))
    return spm.Weights.voronoi(xy[np.argsort(xy[:, 0])], np.arange(size)).matrix


def timed(work: Callable[[], np.ndarray], **amounts: float) -> Callable[[], Answer]:
    def run() -> Answer:
        with threadpool_limits(1):
            began = time.perf_counter()
            total = work().sum()
            seconds = time.perf_counter() - began
        return {"seconds": seconds, "sum": total} | {
            k: v / seconds / 1e9 for k, v in amounts.items()
        }

    return run


def lag_gram(size: int, compiled: bool) -> Callable[[], Answer]:
    w, z = weights_of(size), np.random.default_rng(1).normal(size=(size, COLUMNS))
    if compiled:
        return timed(lambda: spcore.lag_gram(w, z), gbytes_per_s=z.nbytes + 16 * w.nnz)
    return timed(lambda: (both := np.hstack([z, w @ z])).T @ both)


def inverse_diagonal(size: int, compiled: bool) -> Callable[[], Answer]:
    b = sparse.eye_array(size, format="csr") - 0.8 * weights_of(size)
    q = (b.T @ b).tocsc()
    lu = splu(q, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    if compiled:
        flops = 2 * (np.diff(lu.L.indptr).astype(float) ** 2).sum()
        return timed(factorize(q, symmetric=True, backend="superlu").inverse_diagonal, gflops=flops)
    return timed(lambda: lu.solve(np.eye(size, order="F")).diagonal())


def case(small: bool) -> Case:
    jobs = {
        "lag_gram": partial(lag_gram, 500 if small else 200_000),
        "selected inverse": partial(inverse_diagonal, 200 if small else 3000),
    }
    return Case(
        f"lag_gram on {COLUMNS} columns; the diagonal of (B'B)^-1 from its factor",
        [
            Contender(f"{name}, {side}", partial(job, side == "kernel"), peer=side == "SciPy")
            for name, job in jobs.items()
            for side in ("kernel", "SciPy")
        ],
        [Ratio(f"{name}, SciPy", f"{name}, kernel") for name in jobs],
        [Agreement(f"{name}, kernel", f"{name}, SciPy", "sum", 1e-5) for name in jobs],
        one_thread=True,
    )

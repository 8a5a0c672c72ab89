"""One value of Vecchia's likelihood, against the same batched algebra in NumPy."""

import time
from collections.abc import Callable

import numpy as np

from harness import Agreement, Answer, Case, Contender, Ratio
from spcore.potential.fit import NAMES, Geometry, PotentialLikelihood

WIDTH = 20
PARAMS = dict(zip(NAMES, [0.6, 0.8, 2.0, 0.0, 1.0], strict=True))
# 36 operations for each pair's correlation, then Cholesky's factor and one solve.
FLOPS_PER_POINT = 36 * WIDTH * (WIDTH + 1) / 2 + (WIDTH + 1) ** 3 / 3 + (WIDTH + 1) ** 2


def case(small: bool) -> Case:
    n = 1000 if small else 100_000

    def prepare(compiled: bool) -> Callable[[], Answer]:
        rng = np.random.default_rng(0)
        points, y = rng.uniform(0, n**0.5, (n, 2)), rng.normal(size=n)
        points = points[np.argsort(points[:, 0])]
        likelihood = PotentialLikelihood(Geometry(points, n, neighbors=WIDTH), np.zeros((n, 0)))
        neighbors = likelihood.geometry.compiled.conditioning()[1].reshape(n, WIDTH)
        members = np.column_stack([neighbors, np.arange(n)])

        def kernel() -> Answer:
            began = time.perf_counter()
            loglik = likelihood.loglik(y, np.zeros(0), PARAMS)
            rate = n * FLOPS_PER_POINT / (time.perf_counter() - began) / 1e9
            return {"loglik": loglik, "gflops": rate}

        def numpy() -> Answer:
            total, diagonal = -n / 2 * np.log(2 * np.pi), np.arange(WIDTH + 1)
            for rows in np.array_split(members, n // 250):
                place, present = points[rows] @ [1, 1j], rows >= 0
                v = 0.64 * np.exp(np.abs(place[:, :, None] - place[:, None]) * -0.5)
                v *= present[:, :, None] & present[:, None]
                v[:, diagonal, diagonal] = 1
                last = np.linalg.solve(v, np.eye(WIDTH + 1)[-1])
                errors = np.einsum("ij,ij->i", last, y[rows])
                total += np.sum(np.log(last[:, -1]) - errors**2 / last[:, -1]) / 2
            return {"loglik": total}

        return kernel if compiled else numpy

    return Case(
        f"Vecchia's likelihood of {n:,} points, {WIDTH} neighbours",
        [
            Contender("kernel", lambda: prepare(True)),
            Contender("NumPy", lambda: prepare(False), peer=True, repeats=3),
        ],
        [Ratio("NumPy", "kernel")],
        [Agreement("kernel", "NumPy", "loglik", 1e-6)],
    )

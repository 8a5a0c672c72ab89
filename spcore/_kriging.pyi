from collections.abc import Callable

from scipy import sparse

from spcore.arrays import Bools, Floats, Ints

class Space:
    @staticmethod
    def dense(points: Floats, kernel: str, table: Floats, reach: float, /) -> Space: ...
    @staticmethod
    def factored(
        points: Floats, kernel: str, shares: sparse.csr_array, influence: Floats, /
    ) -> Space: ...

def correlations(
    points: Floats, others: Floats, kernel: str, scale: float, threads: int, /
) -> Floats: ...
def bessel_rank(phase: float, /) -> int: ...
def bessel_features(points: Floats, frequency: float, extent: float, /) -> Floats: ...
def solve(space: Space, theta: Floats, values: Floats, /) -> tuple[float, Floats]: ...
def sample(
    space: Space,
    response: Floats,
    observed: Bools,
    regressors: Floats,
    covariates: Floats,
    covariate_start: Ints,
    priors: Floats,
    warmup: int,
    draws: int,
    kept: int,
    seeds: Ints,
    threads: int,
    progress: Callable[[int], object] | None,
    /,
) -> tuple[Floats, Floats]: ...

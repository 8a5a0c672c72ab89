from spcore.arrays import Floats, Ints

class Markets:
    def __init__(
        self,
        y: Floats,
        regressors: Floats,
        marketing: Floats,
        varying: Floats,
        market: Ints,
        period: Ints,
        count: int,
        /,
    ) -> None: ...
    def reduce(
        self, point: Floats, centre: Floats | None, threads: int, /
    ) -> tuple[float, Floats, Floats, Floats]: ...
    def gradient(
        self, point: Floats, mean: Floats, variance: Floats, threads: int, /
    ) -> Floats: ...
    def curvature(
        self, point: Floats, mean: Floats, variance: Floats, threads: int, /
    ) -> tuple[Floats, Floats, Floats, Floats]: ...

class DenseField:
    def __init__(self, sum: Floats, square: Floats, /) -> None: ...
    def invert(self, lam: float, c: Floats, /) -> tuple[float, Floats]: ...
    def curvature(self, lam: float, inverse: Floats, dc: Floats, /) -> Floats: ...

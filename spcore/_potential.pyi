from collections.abc import Callable, Sequence
from typing import Any

from spcore.arrays import Floats, Ints

SMALL: int

def sum_decay(
    points: Floats, targets: Floats | None, range: float, shape: float, threads: int, /
) -> Floats: ...
def decay_matrix(a: Floats, b: Floats, range: float, shape: float, threads: int, /) -> Floats: ...
def correlation_matrix(
    a: Floats, b: Floats, range: float, matern: bool, threads: int, /
) -> Floats: ...
def sales_taken(
    outlets: Floats,
    potential: Floats,
    candidates: Floats,
    range: float,
    shape: float,
    threads: int,
    /,
) -> Floats: ...
def choose_sites(
    outlets: Floats,
    outlet_potential: Floats,
    candidates: Floats,
    potential: Floats,
    range: float,
    shape: float,
    most: int,
    min_distance: float,
    net: bool,
    threads: int,
    /,
) -> Ints: ...

class LocalKriging:
    def __init__(self, points: Floats, /) -> None: ...
    def weights(
        self,
        targets: Floats,
        skip: Ints | None,
        width: int,
        noise: float,
        range: float,
        matern: bool,
        threads: int,
        /,
    ) -> tuple[Ints, Floats, Floats] | None: ...

class Outlets:
    def __init__(
        self,
        points: Floats,
        observed: int,
        matern: bool,
        neighbors: int,
        lengths: Sequence[float],
        threads: int,
        /,
    ) -> None: ...
    def fit(
        self,
        y: Floats,
        offset: Floats,
        x: Floats,
        held: Sequence[float | None],
        em: bool,
        rough: bool,
        start: Sequence[float] | None,
        threads: int,
        progress: Callable[[int], object] | None,
        /,
    ) -> dict[str, Any] | None: ...
    def evaluate(
        self,
        y: Floats,
        offset: Floats,
        x: Floats,
        held: Sequence[float | None],
        slopes: bool,
        threads: int,
        /,
    ) -> dict[str, Any] | None: ...
    def apply_root(
        self, rows: Floats, noise: float, range: float, inverse: bool, threads: int, /
    ) -> Floats | None: ...
    def conditioning(self) -> tuple[Ints, Ints]: ...

from scipy.sparse import csr_array

from spcore.arrays import Floats, Ints

def cut_weights(
    weights: csr_array, area_start: Ints, zone: Ints, rescale: bool, threads: int, /
) -> tuple[Floats, Ints, Ints]: ...
def area_logdets(
    weights: csr_array, area_start: Ints, rank: Ints, lambdas: Floats, threads: int, /
) -> Floats: ...
def centred_moments(
    weights: csr_array,
    area_start: Ints,
    area: Ints,
    group: Ints,
    groups: int,
    seen: Ints,
    z: Floats,
    threads: int,
    /,
) -> tuple[Floats, Floats, Floats, Floats]: ...
def filter_cells(
    weights: csr_array,
    area_start: Ints,
    area: Ints,
    lam: float,
    transpose: bool,
    z: Floats,
    threads: int,
    /,
) -> Floats: ...

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from spcore.arrays import Floats, Ints

PROBES: int

def power_moments(
    zone_weights: csr_array,
    own: Floats,
    zone_start: Ints,
    store: Ints,
    store_weights: csr_array,
    probes: NDArray[np.float32],
    x: NDArray[np.float32],
    terms: int,
    threads: int,
    /,
) -> Floats: ...

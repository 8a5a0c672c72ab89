from scipy.sparse import csr_array

from spcore.arrays import Floats

def selected_inverse(factor: csr_array, wanted: csr_array, /) -> Floats: ...

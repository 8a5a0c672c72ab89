"""Array types, and the checks that stand between a caller and the compiled code."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def as_floats(values: ArrayLike, name: str, *shape: int | None) -> Floats:
    """Finite, contiguous float64 of the given shape (None is any size), copied only if need be."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    _check_shape(array, name, shape)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return np.require(array, np.float64, ["C", "A"])


def as_indices(values: ArrayLike, name: str, limit: int, *shape: int | None) -> Ints:
    """Contiguous int64 of the given shape, with values in [0, limit)."""
    array = np.asarray(values)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    _check_shape(array, name, shape)
    if array.size and not 0 <= array.min() <= array.max() < limit:
        raise ValueError(f"{name} must lie in [0, {limit})")
    return np.require(array, np.int64, ["C", "A"])


def as_square_csr(matrix: Any, name: str, size: int | None = None) -> sparse.csr_array:
    """A square, finite CSR matrix with sorted indices and no duplicates. Never changes `matrix`."""
    if not sparse.issparse(matrix):
        matrix = sparse.csr_array(as_floats(matrix, name, None, None))
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        wanted = "square" if size is None else f"{size} x {size}"
        raise ValueError(f"{name} must be {wanted}, not of shape {shape}")
    if matrix.format in ("csr", "csc"):
        # SciPy's own routines trust these arrays, and crash on bad ones.
        start = as_indices(matrix.indptr, f"{name}.indptr", len(matrix.data) + 1, shape[0] + 1)
        if start[0] != 0 or (np.diff(start) < 0).any():
            raise ValueError(f"{name}.indptr must rise from 0")
        as_indices(matrix.indices, f"{name}.indices", shape[0], len(matrix.data))
    rows = matrix.tocsr()
    result = sparse.csr_array((as_floats(rows.data, name, None), rows.indices, rows.indptr), shape)
    if not result.has_canonical_format:
        result = result.copy()
        result.sum_duplicates()
    return result


def entry_rows(matrix: sparse.csr_array) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_values(matrix: sparse.csr_array, values: Floats) -> sparse.csr_array:
    """Other values on the same pattern."""
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _check_shape(array: NDArray[Any], name: str, shape: tuple[int | None, ...]) -> None:
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, size) for wanted, size in sizes):
        described = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({described}), not {array.shape}")

# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""The GLS transform of a spatial autoregression."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dsyrk

# Rows lagged between two BLAS calls: the block stays in cache.
cdef int64_t BLOCK = 256


def lag_gram(const int64_t[::1] start, const int64_t[::1] column, const double[::1] weight,
             const double[:, ::1] z):
    """[Z, WZ]' [Z, WZ] for W (n x n, CSR) and Z (n x k), without storing WZ."""
    cdef int64_t n = z.shape[0], k = z.shape[1], first, i, p, c
    cdef int size = <int>(2 * k), count
    cdef double one = 1.0
    cdef double* row
    cdef const double* source
    if k == 0 or start.shape[0] != n + 1 or column.shape[0] != weight.shape[0]:
        raise ValueError("the weights and z do not fit together")
    if start[0] != 0 or start[n] != column.shape[0] or (np.diff(start) < 0).any():
        raise ValueError("start must rise from 0 to the number of weights")
    if column.shape[0] and not 0 <= np.min(column) <= np.max(column) < n:
        raise ValueError("column must name a row of z")
    cdef double[:, ::1] block = np.empty((BLOCK, size))
    result = np.zeros((size, size))
    cdef double[:, ::1] gram = result

    first = 0
    while first < n:
        count = <int>min(BLOCK, n - first)
        with nogil:
            for i in range(first, first + count):
                row = &block[i - first, 0]
                for c in range(k):
                    row[c] = z[i, c]
                    row[k + c] = 0.0
                for p in range(start[i], start[i + 1]):
                    source = &z[column[p], 0]
                    for c in range(k):
                        row[k + c] += weight[p] * source[c]
            dsyrk(b"L", b"N", &size, &count, &one, &block[0, 0], &size, &one, &gram[0, 0], &size)
        PyErr_CheckSignals()
        first += BLOCK
    return result + np.triu(result, 1).T

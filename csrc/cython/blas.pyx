"""Hands SciPy's BLAS and LAPACK to the C++ kernels, so that nothing is linked at build time."""

from cpython.pycapsule cimport PyCapsule_New
from scipy.linalg cimport cython_blas as blas, cython_lapack as lapack


cdef extern from "kernels/common/blas_table.hpp" namespace "spm":
    cdef struct BlasTable:
        void (*dgemm)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*,
                      double*, double*, int*) noexcept nogil
        void (*dgemv)(char*, int*, int*, double*, double*, int*, double*, int*, double*, double*,
                      int*) noexcept nogil
        void (*dsymm)(char*, char*, int*, int*, double*, double*, int*, double*, int*, double*,
                      double*, int*) noexcept nogil
        void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*,
                      int*) noexcept nogil
        void (*dtrsm)(char*, char*, char*, char*, int*, int*, double*, double*, int*, double*,
                      int*) noexcept nogil
        void (*dpotrf)(char*, int*, double*, int*, int*) noexcept nogil
        void (*dpotri)(char*, int*, double*, int*, int*) noexcept nogil
        void (*dgetrf)(int*, int*, double*, int*, int*, int*) noexcept nogil
        void (*dgetrs)(char*, int*, int*, double*, int*, int*, double*, int*, int*) noexcept nogil


cdef BlasTable routines
routines.dgemm = blas.dgemm
routines.dgemv = blas.dgemv
routines.dsymm = blas.dsymm
routines.dsyrk = blas.dsyrk
routines.dtrsm = blas.dtrsm
routines.dpotrf = lapack.dpotrf
routines.dpotri = lapack.dpotri
routines.dgetrf = lapack.dgetrf
routines.dgetrs = lapack.dgetrs

table = PyCapsule_New(&routines, "spcore.blas", NULL)

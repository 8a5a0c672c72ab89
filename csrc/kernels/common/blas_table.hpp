// The Fortran BLAS and LAPACK routines that kernels may call. cython/blas.pyx fills the table.
#pragma once

namespace spm {

struct BlasTable {
    void (*dgemm)(char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*,
                  double*, int*);
    void (*dgemv)(char*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*);
    void (*dsymm)(char*, char*, int*, int*, double*, double*, int*, double*, int*, double*, double*,
                  int*);
    void (*dsyrk)(char*, char*, int*, int*, double*, double*, int*, double*, double*, int*);
    void (*dtrsm)(char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*);
    void (*dpotrf)(char*, int*, double*, int*, int*);
    void (*dpotri)(char*, int*, double*, int*, int*);
    void (*dgetrf)(int*, int*, double*, int*, int*, int*);
    void (*dgetrs)(char*, int*, int*, double*, int*, int*, double*, int*, int*);
};

}  // namespace spm

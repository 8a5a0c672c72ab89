// Dense algebra with arguments by value. Matrices are column-major, as in Fortran; symmetric and
// triangular ones use their lower triangle.
#pragma once

#include <algorithm>
#include <climits>
#include <stdexcept>

#include "kernels/common/blas_table.hpp"
#include "kernels/common/views.hpp"

namespace spm {

class Blas {
  public:
    explicit Blas(const BlasTable& table) : table_(table) {}

    // C (m x n) = alpha op(A) op(B) + beta C, with inner dimension k.
    void gemm(char trans_a, char trans_b, Index m, Index n, Index k, double alpha, const double* a,
              Index lda, const double* b, Index ldb, double beta, double* c, Index ldc) const {
        table_.dgemm(&trans_a, &trans_b, Int(m), Int(n), Int(k), &alpha, in(a), lead(lda), in(b),
                     lead(ldb), &beta, c, lead(ldc));
    }

    // y = alpha op(A) x + beta y, for A of m x n.
    void gemv(char trans, Index m, Index n, double alpha, const double* a, Index lda,
              const double* x, double beta, double* y) const {
        table_.dgemv(&trans, Int(m), Int(n), &alpha, in(a), lead(lda), in(x), Int(1), &beta, y,
                     Int(1));
    }

    // C (m x n) = alpha A B + beta C for side 'L', alpha B A + beta C for 'R'; A is symmetric.
    void symm(char side, Index m, Index n, double alpha, const double* a, Index lda,
              const double* b, Index ldb, double beta, double* c, Index ldc) const {
        char lower = 'L';
        table_.dsymm(&side, &lower, Int(m), Int(n), &alpha, in(a), lead(lda), in(b), lead(ldb),
                     &beta, c, lead(ldc));
    }

    // C (n x n) = alpha A A' + beta C for trans 'N', alpha A' A + beta C for 'T'.
    void syrk(char trans, Index n, Index k, double alpha, const double* a, Index lda, double beta,
              double* c, Index ldc) const {
        char lower = 'L';
        table_.dsyrk(&lower, &trans, Int(n), Int(k), &alpha, in(a), lead(lda), &beta, c, lead(ldc));
    }

    // B (m x n) = op(L)^-1 B for side 'L', B op(L)^-1 for 'R'.
    void trsm(char side, char trans, Index m, Index n, const double* l, Index ldl, double* b,
              Index ldb) const {
        char lower = 'L', diagonal = 'N';
        double one = 1.0;
        table_.dtrsm(&side, &lower, &trans, &diagonal, Int(m), Int(n), &one, in(l), lead(ldl), b,
                     lead(ldb));
    }

    // A = L L' in place; false when A is not positive definite.
    [[nodiscard]] bool potrf(Index n, double* a, Index lda) const {
        char lower = 'L';
        int info = 0;
        table_.dpotrf(&lower, Int(n), a, lead(lda), &info);
        return info == 0;
    }

    // (L L')^-1 in place of L; false when L is singular.
    [[nodiscard]] bool potri(Index n, double* l, Index ldl) const {
        char lower = 'L';
        int info = 0;
        table_.dpotri(&lower, Int(n), l, lead(ldl), &info);
        return info == 0;
    }

    // A = P L U in place; false when A is singular.
    [[nodiscard]] bool getrf(Index n, double* a, Index lda, int* pivots) const {
        int info = 0;
        table_.dgetrf(Int(n), Int(n), a, lead(lda), pivots, &info);
        return info == 0;
    }

    // B (n x columns) = op(A)^-1 B from the output of getrf.
    void getrs(char trans, Index n, Index columns, const double* lu, Index lda, const int* pivots,
               double* b, Index ldb) const {
        int info = 0;
        table_.dgetrs(&trans, Int(n), Int(columns), in(lu), lead(lda), const_cast<int*>(pivots), b,
                      lead(ldb), &info);
    }

  private:
    // A dimension as Fortran takes it: 32 bits, by address, alive until the call returns.
    struct Int {
        int value;
        explicit Int(Index size) : value(static_cast<int>(size)) {
            if (size > INT_MAX) throw std::length_error("a matrix is too large for 32-bit BLAS");
        }
        operator int*() { return &value; }
    };
    static Int lead(Index size) { return Int(std::max<Index>(size, 1)); }
    static double* in(const double* data) { return const_cast<double*>(data); }

    const BlasTable& table_;
};

}  // namespace spm

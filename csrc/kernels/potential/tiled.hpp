// Dense algebra in panels, shared among the context's threads. Unlike BLAS's own threads these do
// not spin on a busy machine, and Ctrl-C is heard between panels. Matrices are n x n, column-major.
#pragma once

#include "kernels/common/context.hpp"

namespace spm::potential {

constexpr Index kPanel = 192;

// A = L L' in the lower triangle; the upper one is spoilt. False if A is not positive definite.
inline bool tiled_cholesky(Context& context, Index n, double* a) {
    const Blas& blas = context.blas;
    for (Index first = 0; first < n; first += kPanel) {
        const Index width = std::min(kPanel, n - first), rest = n - first - width;
        double *corner = a + first * (n + 1), *below = corner + width;
        if (!blas.potrf(width, corner, n)) return false;
        context.parallel_ranges(rest, 2 * kPanel, [&](Index begin, Index end, int) {
            blas.trsm('R', 'T', end - begin, width, corner, n, below + begin, n);
        });
        context.parallel_ranges(rest, kPanel, [&](Index begin, Index end, int) {
            blas.gemm('N', 'T', rest - begin, end - begin, width, -1.0, below + begin, n,
                      below + begin, n, 1.0, corner + (width + begin) * (n + 1), n);
        });
    }
    return true;
}

// The lower triangle of (L L')^-1. A panel of its columns needs only the part of L from there on,
// which is solved with panel by panel so that most of the work is in products.
inline void tiled_inverse(Context& context, Index n, const double* l, double* out) {
    const Blas& blas = context.blas;
    context.parallel_ranges(n, kPanel, [&](Index begin, Index end, int) {
        const Index columns = end - begin;
        double* x = out + begin * n;
        std::fill_n(x, columns * n, 0.0);
        for (Index j = begin; j < end; ++j) out[j * (n + 1)] = 1;
        Index k = begin;
        for (; k < n; k += kPanel) {
            const Index width = std::min(kPanel, n - k), next = k + width;
            blas.trsm('L', 'N', width, columns, l + k * (n + 1), n, x + k, n);
            blas.gemm('N', 'N', n - next, columns, width, -1.0, l + k * n + next, n, x + k, n, 1.0,
                      x + next, n);
        }
        for (k -= kPanel; k >= begin; k -= kPanel) {
            const Index width = std::min(kPanel, n - k), next = k + width;
            blas.gemm('T', 'N', width, columns, n - next, -1.0, l + k * n + next, n, x + next, n,
                      1.0, x + k, n);
            blas.trsm('L', 'T', width, columns, l + k * (n + 1), n, x + k, n);
        }
    });
}

inline void tiled_product(Context& context, Index n, const double* a, const double* b,
                          double* out) {
    context.parallel_ranges(n, 2 * kPanel, [&](Index begin, Index end, int) {
        context.blas.gemm('N', 'N', n, end - begin, n, 1.0, a, n, b + begin * n, n, 0.0,
                          out + begin * n, n);
    });
}

}  // namespace spm::potential

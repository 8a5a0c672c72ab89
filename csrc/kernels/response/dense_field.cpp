#include "kernels/response/dense_field.hpp"

#include <cmath>
#include <vector>

#include "kernels/common/simd.hpp"

namespace spm::response {
namespace {

// Up to here LAPACK spends its time on calls, not on arithmetic.
constexpr Index kSweptRows = 96;

// The sweep operator on each pivot in turn leaves minus the inverse. Returns ln|a|.
SPM_VECTORIZED double sweep_pivots(double* a, Index n, double* pivot_row) {
    double logdet = 0.0;
    for (Index k = 0; k < n; ++k) {
        const double pivot = a[k * n + k], scale = 1.0 / pivot;
        if (!(pivot > 0.0)) return std::nan("");
        logdet += std::log(pivot);
        for (Index j = 0; j < n; ++j) pivot_row[j] = j <= k ? a[k * n + j] : a[j * n + k];
        for (Index i = 0; i < n; ++i) {
            const double factor = pivot_row[i] * scale;
            double* row = a + i * n;
            // Whole vectors: what lands above the diagonal is never read.
            const Index stop = std::min(n, (i + 8) / 8 * 8);
#pragma omp simd
            for (Index j = 0; j < stop; ++j) row[j] -= factor * pivot_row[j];
        }
        for (Index j = 0; j < n; ++j) a[j <= k ? k * n + j : j * n + k] = pivot_row[j] * scale;
        a[k * n + k] = -scale;
    }
    return logdet;
}

}  // namespace

double invert_precision(Context& context, const DenseWeights& weights, double lambda,
                        const double* c, double* inverse) {
    const Index n = weights.size;
    for (Index i = 0; i < n * n; ++i) {
        inverse[i] = lambda * (lambda * weights.square[i] - weights.sum[i]);
    }
    for (Index i = 0; i < n; ++i) inverse[i * n + i] += 1.0 + c[i];
    if (n <= kSweptRows) {
        std::vector<double> pivot_row(n);
        const double logdet = sweep_pivots(inverse, n, pivot_row.data());
        for (Index i = 0; i < n; ++i) {
            for (Index j = 0; j <= i; ++j) inverse[j * n + i] = inverse[i * n + j] *= -1.0;
        }
        return logdet;
    }
    if (!context.blas.potrf(n, inverse, n)) return std::nan("");
    double logdet = 0.0;
    for (Index i = 0; i < n; ++i) logdet += 2.0 * std::log(inverse[i * n + i]);
    if (!context.blas.potri(n, inverse, n)) return std::nan("");
    for (Index i = 0; i < n; ++i) {
        for (Index j = 0; j < i; ++j) inverse[i * n + j] = inverse[j * n + i];
    }
    return logdet;
}

void logdet_curvature(Context& context, const DenseWeights& weights, double lambda,
                      const double* inverse, Matrix<const double> dc, double* out) {
    const Index n = weights.size, size = dc.columns, lead = size + 1;
    std::vector<double> work(n * n), product(n * n), spread(n * size), diagonal(n);
    for (Index i = 0; i < n * n; ++i) work[i] = 2.0 * lambda * weights.square[i] - weights.sum[i];
    // Row-major, the product is Q^-1 Q'.
    context.blas.gemm('N', 'N', n, n, n, 1.0, work.data(), n, inverse, n, 0.0, product.data(), n);
    double corner = 0.0;
    for (Index i = 0; i < n; ++i) {
        double sandwich = 0.0, traces = 0.0;
        for (Index j = 0; j < n; ++j) {
            const Index at = i * n + j;
            sandwich += product[at] * inverse[at];
            traces += 2.0 * inverse[at] * weights.square[at] - product[at] * product[j * n + i];
            work[at] = inverse[at] * inverse[at];
        }
        diagonal[i] = sandwich;
        corner += traces;
    }
    context.blas.gemm('N', 'N', size, n, n, 1.0, dc.data, size, work.data(), n, 0.0, spread.data(),
                      size);
    context.blas.gemm('N', 'T', size, size, n, -1.0, spread.data(), size, dc.data, size, 0.0, out,
                      lead);
    double* last = out + size * lead;
    context.blas.gemv('N', size, n, -1.0, dc.data, size, diagonal.data(), 0.0, last);
    for (Index i = 0; i < size; ++i) out[i * lead + size] = last[i];
    last[size] = corner;
}

}  // namespace spm::response

#include "kernels/kriging/cholesky.hpp"

#include <cmath>
#include <cstring>

#include "kernels/common/simd.hpp"

namespace spm::kriging {
namespace {

// LAPACK's overheads dominate up to this size, and the sweep factors dozens of such matrices.
constexpr Index kSmall = 256;
// The small factorisation works on tiles of this many rows and columns, held in registers.
constexpr Index kTall = 16, kWide = 4;

Index round_up(Index value, Index step) { return (value + step - 1) / step * step; }

#ifdef __GNUC__
using Lanes = double __attribute__((vector_size(64), aligned(8), may_alias));

// Left-looking. Rows are padded to whole tiles and columns to kWide; what lands in the padding, or
// above the diagonal, is never read into the result.
SPM_VECTORIZED bool factor_small(Index size, Index rows, double* a, Index lead) {
    for (Index j = 0; j < size; j += kWide) {
        double* panel = a + j * lead;
        double pivot[kWide][kWide] = {};  // the diagonal tile's factor, its diagonal inverted
        const Index first = j / 8 * 8;
        for (Index i = first; i < rows; i += kTall) {
            Lanes top[kWide], low[kWide];
            for (Index c = 0; c < kWide; ++c) {
                top[c] = *reinterpret_cast<Lanes*>(panel + c * lead + i);
                low[c] = *reinterpret_cast<Lanes*>(panel + c * lead + i + 8);
            }
            for (Index k = 0; k < j; ++k) {
                const double* done = a + k * lead;
                const Lanes upper = *reinterpret_cast<const Lanes*>(done + i);
                const Lanes lower = *reinterpret_cast<const Lanes*>(done + i + 8);
                for (Index c = 0; c < kWide; ++c) {
                    top[c] -= upper * done[j + c];
                    low[c] -= lower * done[j + c];
                }
            }
            if (i == first) {
                for (Index c = 0; c < kWide; ++c) {
                    *reinterpret_cast<Lanes*>(panel + c * lead + i) = top[c];
                }
                for (Index c = 0; c < kWide && j + c < size; ++c) {
                    for (Index r = c; r < kWide; ++r) {
                        pivot[r][c] = panel[c * lead + j + r];
                        for (Index k = 0; k < c; ++k) pivot[r][c] -= pivot[r][k] * pivot[c][k];
                    }
                    if (!(pivot[c][c] > 0)) return false;
                    pivot[c][c] = 1 / std::sqrt(pivot[c][c]);
                    for (Index r = c + 1; r < kWide; ++r) pivot[r][c] *= pivot[c][c];
                }
            }
#pragma GCC unroll 4
            for (Index c = 0; c < kWide; ++c) {
#pragma GCC unroll 4
                for (Index k = 0; k < c; ++k) {
                    top[c] -= top[k] * pivot[c][k];
                    low[c] -= low[k] * pivot[c][k];
                }
                top[c] *= pivot[c][c];
                low[c] *= pivot[c][c];
                *reinterpret_cast<Lanes*>(panel + c * lead + i) = top[c];
                *reinterpret_cast<Lanes*>(panel + c * lead + i + 8) = low[c];
            }
        }
    }
    return true;
}
#endif

// out (row-major) = L^-1, with zeros above the diagonal.
SPM_VECTORIZED void invert_triangle(Index size, const double* l, Index lead, double* out) {
    for (Index i = 0; i < size; ++i) {
        double* row = out + i * lead;
        const double inverse = 1 / l[i * lead + i];
        for (Index begin = 0; begin <= i; begin += kTall) {
            double sum[kTall] = {};
            for (Index k = begin; k < i; ++k) {
#pragma omp simd
                for (Index c = 0; c < kTall; ++c) {
                    sum[c] -= l[k * lead + i] * out[k * lead + begin + c];
                }
            }
            for (Index c = 0; c < kTall; ++c) row[begin + c] = sum[c] * inverse;
        }
        row[i] = inverse;
    }
}

}  // namespace

SPM_VECTORIZED double dot(Index count, const double* a, const double* b) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

SPM_VECTORIZED void add_scaled(Index count, double factor, const double* x, double* y) {
#pragma omp simd
    for (Index i = 0; i < count; ++i) y[i] += factor * x[i];
}

void Cholesky::shape(Index size, Index border) {
    size_ = size;
    border_ = border;
    lead_ = round_up(size + border, 8) + 8;
    values_.assign(lead_ * round_up(size, kWide) + 8, 0.0);
    // Columns start on cache lines.
    offset_ = (8 - reinterpret_cast<std::uintptr_t>(values_.data()) / sizeof(double) % 8) % 8;
}

void Cholesky::assign(Index size, const double* matrix, Index lead, Index border) {
    shape(size, border);
    for (Index j = 0; j < size; ++j) std::copy_n(matrix + j * lead + j, size - j, (*this)[j] + j);
}

bool Cholesky::factor() {
    double* a = (*this)[0];
#ifdef __GNUC__
    if (size_ <= kSmall) return factor_small(size_, size_ + border_, a, lead_);
#endif
    if (!blas_.potrf(size_, a, lead_)) return false;
    if (border_) blas_.trsm('R', 'T', border_, size_, a, lead_, a + size_, lead_);
    return true;
}

void Cholesky::factor_or_throw() {
    if (!factor()) throw std::domain_error("a covariance matrix is singular to rounding");
}

double Cholesky::logdet() const {
    double product = 1;
    Index exponent = 0;
    for (Index j = 0; j < size_; ++j) {
        int power = 0;
        product = std::frexp(product * (*this)[j][j], &power);
        exponent += power;
    }
    return 2 * (std::log(product) + exponent * std::log(2.0));
}

void Cholesky::forward(double* rows, Index count) const {
    if (count > 1) return blas_.trsm('R', 'T', count, size_, (*this)[0], lead_, rows, count);
    for (Index j = 0; j < size_; ++j) {
        rows[j] /= (*this)[j][j];
        add_scaled(size_ - j - 1, -rows[j], (*this)[j] + j + 1, rows + j + 1);
    }
}

void Cholesky::backward(double* rows, Index count) const {
    if (count > 1) return blas_.trsm('R', 'N', count, size_, (*this)[0], lead_, rows, count);
    for (Index j = size_ - 1; j >= 0; --j) {
        rows[j] = (rows[j] - dot(size_ - j - 1, (*this)[j] + j + 1, rows + j + 1)) / (*this)[j][j];
    }
}

void Cholesky::invert(double* out) const {
    const Index n = size_;
    if (n <= kSmall) {
        Vector inverse(n * lead_);
        invert_triangle(n, (*this)[0], lead_, inverse.data());
        blas_.gemm('N', 'T', n, n, n, 1, inverse.data(), lead_, inverse.data(), lead_, 0, out, n);
        return;
    }
    for (Index j = 0; j < n; ++j) std::copy_n((*this)[j], n, out + j * n);
    if (!blas_.potri(n, out, n)) throw std::domain_error("a covariance matrix is singular");
    for (Index j = 0; j < n; ++j) {
        for (Index i = j + 1; i < n; ++i) out[i * n + j] = out[j * n + i];
    }
}

}  // namespace spm::kriging

#include "kernels/kriging/dense.hpp"

#include <algorithm>
#include <cmath>

#include "kernels/common/simd.hpp"
#include "kernels/kriging/distance.hpp"

namespace spm::kriging {
namespace {

// out = weights' rows, with the sums held in registers. BLAS passes over `out` once in four rows.
SPM_VECTORIZED void combine_rows(Index count, Index length, const double* rows,
                                 const double* weights, double* out) {
    constexpr Index kWidth = 32;
    Index begin = 0;
    for (; begin + kWidth <= length; begin += kWidth) {
        double sum[kWidth] = {};
        for (Index k = 0; k < count; ++k) {
#pragma omp simd
            for (Index c = 0; c < kWidth; ++c) sum[c] += weights[k] * rows[k * length + begin + c];
        }
        std::copy_n(sum, kWidth, out + begin);
    }
    for (; begin < length; ++begin) {
        out[begin] = 0;
        for (Index k = 0; k < count; ++k) out[begin] += weights[k] * rows[k * length + begin];
    }
}

}  // namespace

void DenseCovariance::add(const Theta& theta, Cholesky& matrix) {
    if (theta[kRetailer] > 0 && space_.table.panels > 0) add_retailers(theta, matrix);
    if (theta[kDistance] > 0) add_distance(theta, matrix);
    for (Index j = 0; j < space_.points.rows; ++j) {
        matrix[j][j] += theta[kIndependent] * theta[kIndependent];
    }
}

const Vector& DenseCovariance::retailers_at(double interaction) {
    auto found = std::find_if(recent_.begin(), recent_.end(),
                              [&](const Entry& entry) { return entry.interaction == interaction; });
    const bool known = found != recent_.end();
    if (!known) --found;
    std::rotate(recent_.begin(), found, found + 1);
    Entry& entry = recent_.front();
    if (known) return entry.packed;

    const RetailerTable& table = space_.table;
    const Index n = space_.points.rows, entries = n * (n + 1) / 2;
    const double along = (std::atanh(interaction) / table.reach + 1) / 2;
    const double place = std::clamp(along, 0.0, 1.0) * table.panels;
    const Index panel = std::min(static_cast<Index>(place), table.panels - 1);
    const double x = 2 * (place - panel) - 1;
    Vector chebyshev(table.terms, 1.0);
    for (Index k = 1; k < table.terms; ++k) {
        chebyshev[k] = k == 1 ? x : 2 * x * chebyshev[k - 1] - chebyshev[k - 2];
    }
    entry.interaction = interaction;
    entry.packed.resize(entries);
    combine_rows(table.terms, entries, table.values + panel * table.terms * entries,
                 chebyshev.data(), entry.packed.data());
    return entry.packed;
}

void DenseCovariance::add_retailers(const Theta& theta, Cholesky& matrix) {
    const Index n = space_.points.rows;
    const double* column = retailers_at(theta[kInteraction]).data();
    for (Index j = 0; j < n; column += n - j++) {
        add_scaled(n - j, theta[kRetailer] * theta[kRetailer], column, matrix[j] + j);
    }
}

void DenseCovariance::add_distance(const Theta& theta, Cholesky& matrix) {
    const Points points = space_.points;
    const Index n = points.rows;
    if (space_.kernel == Kernel::kBessel) {
        const Index rank = bessel_rank(theta[kScale] * space_.extent);
        features_.resize(n * rank);
        bessel_features(points, theta[kScale], theta[kDistance], rank, features_.data());
        blas_.syrk('T', n, rank, 1, features_.data(), rank, 1, matrix[0], matrix.lead());
        return;
    }
    for (Index j = 0; j < n; ++j) {
        add_decay(space_.kernel, theta[kScale], theta[kDistance] * theta[kDistance], points[j],
                  {points[j], n - j, 2}, matrix[j] + j);
    }
}

}  // namespace spm::kriging

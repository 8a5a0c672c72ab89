// The exact covariance, by LAPACK.
#include "kernels/potential/covariance.hpp"
#include "kernels/potential/tiled.hpp"

namespace spm::potential {
namespace {

constexpr Index kTile = 32;

// out[j] = scale * R(p, j) for begin <= j < end, and its slope if `slope` is not null.
SPM_VECTORIZED void correlation_row(const Points& points, Index begin, Index end, const Place p,
                                    const Correlation correlation, double scale,
                                    double* __restrict out, double* __restrict slope) {
    if (!slope) {
        for (Index j = begin; j < end; ++j) {
            out[j] = scale * correlation(points.squared_distance(j, p)).value;
        }
        return;
    }
    for (Index j = begin; j < end; ++j) {
        const auto term = correlation(points.squared_distance(j, p));
        out[j] = scale * term.value;
        slope[j] = scale * term.by_range;
    }
}

SPM_VECTORIZED double dot(const double* a, const double* b, Index n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < n; ++j) sum += a[j] * b[j];
    return sum;
}

SPM_VECTORIZED double triple(const double* a, const double* b, const double* c, Index n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < n; ++j) sum += a[j] * b[j] * c[j];
    return sum;
}

// Calls visit(i, j) for j > i, in tiles, so that both a matrix and its transpose stay in cache.
template <class Visit>
void above_diagonal(Index n, Visit&& visit) {
    for (Index top = 0; top < n; top += kTile) {
        for (Index left = top; left < n; left += kTile) {
            for (Index i = top; i < std::min(n, top + kTile); ++i) {
                for (Index j = std::max(left, i + 1); j < std::min(n, left + kTile); ++j) {
                    visit(i, j);
                }
            }
        }
    }
}

// Matrices are row-major, so LAPACK's lower triangle is the part of each row from the diagonal on.
class Dense final : public Covariance {
  public:
    Dense(Context& context, const Points& points, bool matern)
        : context_(context), points_(points), matern_(matern), n_(points.size), root_(n_ * n_) {}

    Factored factor(double noise, double range, Detail detail,
                    std::array<const double*, 2> stretch) override {
        const bool slopes = detail != Detail::kValue;
        if (noise != noise_ || range != range_ || (slopes && !inverted_)) {
            noise_ = noise, range_ = range, inverted_ = slopes;
            positive_ = decompose() && (!slopes || invert());
        }
        Factored result;
        if (!(result.positive = positive_)) return result;
        for (Index i = 0; i < n_; ++i) result.logdet += 2 * std::log(root_[i * n_ + i]);
        for (Index i = 0; slopes && i < n_; ++i) {
            for (int k = 0; k < 2; ++k) result.logdet_slopes[k] += diagonals_[k][i];
        }
        if (detail == Detail::kInformation) result.information = information(stretch);
        return result;
    }

    void whiten(const double* in, Index columns, double* out) override {
        std::copy_n(in, n_ * columns, out);
        context_.blas.trsm('R', 'T', columns, n_, root_.data(), n_, out, columns);
    }

    void color(const double* in, double* out) override {
        std::fill_n(out, n_, 0.0);
        for (Index j = 0; j < n_; ++j) {
            for (Index i = j; i < n_; ++i) out[i] += root_[j * n_ + i] * in[j];
        }
    }

    Pair quadratic_slopes(const double* r) override {
        Vector solved(n_);
        for (Index i = 0; i < n_; ++i) solved[i] = dot(&inverse_[i * n_], r, n_);
        Pair slopes{};
        for (Index i = 0; i < n_; ++i) {
            slopes[0] += solved[i] * dot(&apart_[i * n_], solved.data(), n_);
            slopes[1] -= solved[i] * dot(&slope_[i * n_], solved.data(), n_) * (1 - noise_);
        }
        return slopes;
    }

  private:
    bool decompose() {
        const Correlation correlation(range_, matern_);
        if (inverted_) apart_.resize(n_ * n_), slope_.resize(n_ * n_);
        context_.parallel_ranges(n_, 1 + 200000 / n_, [&](Index begin, Index end, int) {
            for (Index i = begin; i < end; ++i) {
                double* row = &root_[i * n_];
                if (inverted_) {
                    double* apart = &apart_[i * n_];
                    correlation_row(points_, 0, n_, points_[i], correlation, 1.0, apart,
                                    &slope_[i * n_]);
                    for (Index j = i; j < n_; ++j) row[j] = (1 - noise_) * apart[j];
                    apart[i] = 0;
                } else {
                    correlation_row(points_, i / 8 * 8, n_, points_[i], correlation, 1 - noise_,
                                    row, nullptr);
                }
                row[i] = 1;
            }
        });
        if (!tiled_cholesky(context_, n_, root_.data())) return false;
        // A pivot at the level of rounding is a singular matrix that passed by luck.
        for (Index i = 0; i < n_; ++i) {
            if (!(root_[i * n_ + i] > 1e-7)) return false;
        }
        return true;
    }

    bool invert() {
        if (n_ > kPanel) {
            inverse_.resize(n_ * n_);
            tiled_inverse(context_, n_, root_.data(), inverse_.data());
        } else {
            inverse_ = root_;
            if (!context_.blas.potri(n_, inverse_.data(), n_)) return false;
        }
        above_diagonal(n_, [&](Index i, Index j) { inverse_[j * n_ + i] = inverse_[i * n_ + j]; });
        for (Vector& diagonal : diagonals_) diagonal.resize(n_);
        for (Index i = 0; i < n_; ++i) {
            diagonals_[0][i] = -dot(&inverse_[i * n_], &apart_[i * n_], n_);
            diagonals_[1][i] = dot(&inverse_[i * n_], &slope_[i * n_], n_) * (1 - noise_);
        }
        return true;
    }

    // V^-1 V_0 = (V^-1 - I) / (1 - noise), so only V^-1 V_1 needs a product of matrices.
    Square information(std::array<const double*, 2> stretch) {
        const double field = 1 - noise_;
        product_.resize(n_ * n_);
        tiled_product(context_, n_, inverse_.data(), slope_.data(), product_.data());
        Square result{};
        double crossed = 0;
        above_diagonal(
            n_, [&](Index i, Index j) { crossed += product_[i * n_ + j] * product_[j * n_ + i]; });
        result[1][1] = field * field * crossed;
        for (Index i = 0; i < n_; ++i) {
            const double *inverse = &inverse_[i * n_], *apart = &apart_[i * n_];
            const double own = product_[i * n_ + i];
            const double off =
                field > 1e-8 ? dot(inverse + i + 1, inverse + i + 1, n_ - i - 1) / field / field
                             : dot(apart + i + 1, apart + i + 1, n_ - i - 1);
            result[0][0] += off + diagonals_[0][i] * diagonals_[0][i] / 2;
            result[0][1] += (dot(inverse, &product_[i * n_], n_) - own) / 2;
            result[1][1] += field * field * own * own / 2;
            for (int k = 0; k < 2; ++k) {
                if (!stretch[k]) continue;
                for (int j = 0; j < 2; ++j) result[j][2 + k] += stretch[k][i] * diagonals_[j][i];
                const double spread = (1 + inverse[i]) * stretch[k][i] +
                                      field * triple(inverse, apart, stretch[k], n_);
                for (int j = 0; j <= k; ++j) {
                    if (stretch[j]) result[2 + j][2 + k] += stretch[j][i] * spread;
                }
            }
        }
        for (int j = 0; j < 4; ++j) {
            for (int k = 0; k < j; ++k) result[j][k] = result[k][j];
        }
        return result;
    }

    Context& context_;
    const Points& points_;
    const bool matern_;
    const Index n_;
    double noise_ = -1, range_ = -1;
    bool positive_ = false, inverted_ = false;
    Vector root_, inverse_, product_;
    Vector apart_, slope_;             // R - I, and its slope in ln(range)
    std::array<Vector, 2> diagonals_;  // of V^-1 V_0 and V^-1 V_1
};

}  // namespace

std::unique_ptr<Covariance> dense_covariance(Context& context, const Points& points, bool matern) {
    return std::make_unique<Dense>(context, points, matern);
}

void correlation_matrix(Context& context, const Points& a, const Points& b,
                        const Correlation& correlation, double* out) {
    context.parallel_ranges(a.size, 1 + 200000 / (b.size + 1), [&](Index begin, Index end, int) {
        for (Index i = begin; i < end; ++i) {
            correlation_row(b, 0, b.size, a[i], correlation, 1.0, out + i * b.size, nullptr);
        }
    });
}

}  // namespace spm::potential

#include "kernels/potential/likelihood.hpp"

namespace spm::potential {
namespace {

constexpr double kLog2Pi = 1.8378770664093453;
// The least share of noise in a search: outlets at one address make V singular without any.
constexpr double kLeastNoise = 1e-8;

bool above_zero(const std::optional<double>& held) { return held && *held > 0; }

// Least squares of the other columns of `a` (n x columns, row-major) on its first p, in place: they
// become residuals. Returns the coefficients, p x (columns - p) and row-major.
std::optional<Vector> regress(const Blas& blas, double* a, Index n, Index columns, Index p) {
    const Index rest = columns - p;
    Vector gram(p * p), total(p * rest), step(p * rest);
    if (p == 0) return total;
    blas.syrk('N', p, n, 1.0, a, columns, 0.0, gram.data(), p);
    if (!blas.potrf(p, gram.data(), p)) return std::nullopt;
    // The second round recovers the digits that the normal equations lose.
    for (int round = 0; round < 2; ++round) {
        blas.gemm('N', 'T', rest, p, n, 1.0, a + p, columns, a, columns, 0.0, step.data(), rest);
        blas.trsm('R', 'T', rest, p, gram.data(), p, step.data(), rest);
        blas.trsm('R', 'N', rest, p, gram.data(), p, step.data(), rest);
        blas.gemm('N', 'N', rest, n, p, -1.0, step.data(), rest, a, columns, 1.0, a + p, columns);
        for (Index k = 0; k < p * rest; ++k) total[k] += step[k];
    }
    return total;
}

SPM_VECTORIZED double sum_logs(const double* values, Index n) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < n; ++i) sum += vector_log(values[i]);
    return sum;
}

// Schur's complement: the information left in the other rows once row k is estimated too.
void eliminate(Vector& matrix, Index size, Index k) {
    for (Index i = k + 1; i < size; ++i) {
        const double share = matrix[i * size + k] / matrix[k * size + k];
        for (Index j = k + 1; j < size; ++j) matrix[i * size + j] -= share * matrix[k * size + j];
    }
}

}  // namespace

bool Variances::mix_is_free() const {
    return !(sigma && sigma_field) && sigma != 0.0 && sigma_field != 0.0;
}

Pair Variances::mix_bounds() const {
    if (!mix_is_free()) return {0, 0};
    if (sigma) return {0, 200};
    return {kLeastNoise, sigma_field ? 200.0 : 1.0};
}

double Variances::mix(double noise) const {
    const double raw = sigma ? -std::log(noise) : sigma_field ? -std::log1p(-noise) : noise;
    return mix_is_free() ? std::clamp(raw, mix_bounds()[0], mix_bounds()[1]) : 0.0;
}

double Variances::noise(double mix) const {
    if (sigma == 0.0) return 0;
    if (sigma_field == 0.0) return 1;
    if (sigma && sigma_field) return *sigma * *sigma / *variance(mix);
    return sigma ? std::exp(-mix) : sigma_field ? -std::expm1(-mix) : mix;
}

std::optional<double> Variances::variance(double mix) const {
    if (!above_zero(sigma) && !above_zero(sigma_field)) return std::nullopt;
    const double held = std::hypot(sigma.value_or(0), sigma_field.value_or(0));
    return held * held * (mix_is_free() ? std::exp(mix) : 1.0);
}

Pair Variances::slopes(double mix) const {
    if (!mix_is_free()) return {0, 0};
    if (!sigma && !sigma_field) return {0, 1};
    return {1, sigma ? -std::exp(-mix) : std::exp(-mix)};
}

Likelihood::Likelihood(Context& context, Covariance& covariance, Rivals rivals, Sales sales,
                       Variances held, bool shape_is_free)
    : variances(held),
      n(sales.x.rows),
      twins(rivals.twins),
      context_(context),
      covariance_(covariance),
      rivals_(rivals),
      sales_(sales),
      p_(sales.x.columns),
      shape_is_free_(shape_is_free) {}

// Leaves the crowding in sums_.value, and the slopes of ln g in the other two.
void Likelihood::update_sums(const Position& at) {
    if (summed_at_ == Pair{at[kRange], at[kShape]}) return;
    summed_at_ = Pair{at[kRange], at[kShape]};
    if (at[kRange] == kNever) {
        sums_ = {Vector(n, 1.0), Vector(n), Vector(n)};
    } else {
        const Decay decay(std::exp(at[kRange]), std::exp(at[kShape]));
        sums_ = rivals_.histogram
                    ? rivals_.histogram->sums(context_, decay)
                    : sum_decay(context_, rivals_.all, rivals_.observed, decay, shape_is_free_);
    }
    for (Index i = 0; i < n; ++i) {
        sums_.by_range[i] /= -sums_.value[i];
        sums_.by_shape[i] /= -sums_.value[i];
    }
    jacobian_ = sum_logs(sums_.value.data(), n);
}

double Likelihood::loglik(double quadratic, double logdet, double mix) const {
    const double variance = variances.variance(mix).value_or(quadratic / n);
    const double value = -(n * (kLog2Pi + std::log(variance)) + logdet + quadratic / variance) / 2;
    return std::isfinite(value) ? value : kNever;
}

Evaluation Likelihood::evaluate(const Position& at, Detail detail) {
    context_.checkpoint(1);
    Evaluation result;
    result.at = at;
    result.noise = variances.noise(at[kMix]);
    update_sums(at);
    const Index stretches =
        detail == Detail::kValue || at[kRange] == kNever ? 0 : 1 + shape_is_free_;
    const std::array<const double*, 2> stretch{stretches > 0 ? sums_.by_range.data() : nullptr,
                                               stretches > 1 ? sums_.by_shape.data() : nullptr};
    const Factored factored =
        covariance_.factor(result.noise, std::exp(at[kFieldRange]), detail, stretch);
    if (!factored.positive) return result;

    // Columns: X, u - offset, and the slopes of -u.
    const Index columns = p_ + 1 + stretches;
    Vector plain(n * columns), white(n * columns);
    for (Index i = 0; i < n; ++i) {
        double* row = std::copy_n(sales_.x[i], p_, &plain[i * columns]);
        const double u = sales_.y[i] * sums_.value[i];
        row[0] = u - sales_.offset[i];
        for (Index k = 0; k < stretches; ++k) row[1 + k] = u * stretch[k][i];
    }
    covariance_.whiten(plain.data(), columns, white.data());
    const auto coefficients = regress(context_.blas, white.data(), n, columns, p_);
    if (!coefficients) return result;
    for (Index j = 0; j < p_; ++j) result.beta.push_back((*coefficients)[j * (columns - p_)]);
    Pair pull{}, total_stretch{};
    Vector residual(n), mean(n);
    for (Index i = 0; i < n; ++i) {
        const double* row = &white[i * columns + p_];
        result.quadratic += row[0] * row[0];
        for (Index k = 0; k < stretches; ++k) {
            pull[k] += row[0] * row[1 + k];
            total_stretch[k] += stretch[k][i];
        }
        double fitted = 0;
        for (Index j = 0; j < p_; ++j) fitted += sales_.x[i][j] * result.beta[j];
        mean[i] = sales_.offset[i] + fitted;
        residual[i] = plain[i * columns + p_] - fitted;
        result.residual_squares += residual[i] * residual[i];
    }
    result.variance = variances.variance(at[kMix]).value_or(result.quadratic / n);
    result.loglik = loglik(result.quadratic, factored.logdet, at[kMix]) + jacobian_;
    if (detail == Detail::kValue || !result.valid()) return result;

    const Pair quadratic_slopes = covariance_.quadratic_slopes(residual.data());
    auto& score = result.score;
    score[0] = (result.quadratic / result.variance - n) / 2;
    for (int k = 0; k < 2; ++k) {
        score[1 + k] = -(factored.logdet_slopes[k] + quadratic_slopes[k] / result.variance) / 2;
        score[3 + k] = pull[k] / result.variance - total_stretch[k];
    }
    const Pair slopes = variances.slopes(at[kMix]);
    result.gradient = {slopes[0] * score[0] + slopes[1] * score[1], score[2], score[3], score[4]};
    if (detail == Detail::kInformation) add_information(result, factored, stretch, mean);
    return result;
}

// I_jk = m_j' C^-1 m_k + tr(C^-1 C_j C^-1 C_k) / 2, for the mean m and covariance C of y.
void Likelihood::add_information(Evaluation& result, const Factored& factored,
                                 std::array<const double*, 2> stretch, const Vector& mean) {
    const Index stretches = stretch[1] ? 2 : stretch[0] ? 1 : 0;
    const Index columns = p_ + stretches, size = p_ + 5;
    Vector plain(n * columns), white(n * columns), gram(columns * columns);
    std::array<double, 5> by_variance{n / 2.0, factored.logdet_slopes[0] / 2,
                                      factored.logdet_slopes[1] / 2};
    for (Index i = 0; i < n; ++i) {
        double* row = std::copy_n(sales_.x[i], p_, plain.data() + i * columns);
        for (Index k = 0; k < stretches; ++k) {
            row[k] = mean[i] * stretch[k][i];
            by_variance[3 + k] += stretch[k][i];
        }
    }
    if (columns) {
        covariance_.whiten(plain.data(), columns, white.data());
        context_.blas.syrk('N', columns, n, 1 / result.variance, white.data(), columns, 0.0,
                           gram.data(), columns);
    }
    Vector& information = result.information;
    information.assign(size * size, 0.0);
    auto entry = [&](Index j, Index k) -> double& { return information[j * size + k]; };
    for (Index j = 0; j < columns; ++j) {
        for (Index k = 0; k < columns; ++k) {
            entry(j < p_ ? j : j + 3, k < p_ ? k : k + 3) =
                gram[std::min(j, k) * columns + std::max(j, k)];
        }
    }
    for (int j = 0; j < 5; ++j) {
        entry(p_, p_ + j) = entry(p_ + j, p_) = by_variance[j];
        for (int k = 1; j > 0 && k < 5; ++k) {
            entry(p_ + j, p_ + k) += factored.information[j - 1][k - 1];
        }
    }

    Vector left = information;
    const bool profiled = !variances.variance(result.at[kMix]);
    for (Index k = 0; k < p_ + profiled; ++k) eliminate(left, size, k);
    const Pair slopes = variances.slopes(result.at[kMix]);
    auto weight = [&](int axis, int j) {
        return axis == kMix ? (j < 2 ? slopes[j] : 0.0) : static_cast<double>(j == axis + 1);
    };
    for (int a = 0; a < 4; ++a) {
        for (int b = 0; b < 4; ++b) {
            for (int j = 0; j < 5; ++j) {
                for (int k = 0; k < 5; ++k) {
                    result.curvature[a][b] +=
                        weight(a, j) * weight(b, k) * left[(p_ + j) * size + p_ + k];
                }
            }
        }
    }
}

void Likelihood::prepare_scan(const std::vector<Position>& scanned) {
    const Index count = scanned.size(), columns = p_ + count;
    scan_columns_.resize(n * columns);
    scan_white_.resize(n * columns);
    scan_jacobians_.assign(count, 0.0);
    Vector& table = scan_white_;
    if (rivals_.histogram) {
        std::vector<Decay> decays;
        for (const Position& at : scanned) {
            decays.emplace_back(at[kRange] == kNever ? 1.0 : std::exp(at[kRange]),
                                std::exp(at[kShape]));
        }
        rivals_.histogram->table(context_, decays, table.data());
    }
    for (Index k = 0; k < count; ++k) {
        if (rivals_.histogram && scanned[k][kRange] != kNever) continue;
        update_sums(scanned[k]);
        for (Index i = 0; i < n; ++i) table[i * count + k] = sums_.value[i];
    }
    Vector products(count, 1.0);  // of 16 crowdings at most, to save logarithms
    for (Index i = 0; i < n; ++i) {
        double* row = std::copy_n(sales_.x[i], p_, &scan_columns_[i * columns]);
        for (Index k = 0; k < count; ++k) {
            row[k] = sales_.y[i] * table[i * count + k] - sales_.offset[i];
            products[k] *= table[i * count + k];
        }
        for (Index k = 0; (i % 16 == 15 || i + 1 == n) && k < count; ++k) {
            scan_jacobians_[k] += std::log(std::exchange(products[k], 1.0));
        }
    }
}

Vector Likelihood::scan(const Position& at) {
    context_.checkpoint(1);
    const Index count = scan_jacobians_.size(), columns = p_ + count;
    const Factored factored = covariance_.factor(variances.noise(at[kMix]),
                                                 std::exp(at[kFieldRange]), Detail::kValue, {});
    if (!factored.positive) return Vector(count, kNever);
    covariance_.whiten(scan_columns_.data(), columns, scan_white_.data());
    if (!regress(context_.blas, scan_white_.data(), n, columns, p_)) return Vector(count, kNever);
    Vector values(count);
    for (Index i = 0; i < n; ++i) {
        const double* row = &scan_white_[i * columns + p_];
        for (Index k = 0; k < count; ++k) values[k] += row[k] * row[k];
    }
    for (Index k = 0; k < count; ++k) {
        values[k] = loglik(values[k], factored.logdet, at[kMix]) + scan_jacobians_[k];
    }
    return values;
}

}  // namespace spm::potential

#include "kernels/kriging/series.hpp"

#include <cmath>

#include "kernels/common/simd.hpp"
#include "kernels/kriging/cholesky.hpp"

namespace spm::kriging {

SPM_VECTORIZED void whiten(double rho, Index rows, Index periods, const double* in, double* out) {
#pragma omp simd
    for (Index cell = 1; cell < rows * periods; ++cell) out[cell] = in[cell] - rho * in[cell - 1];
    const double first = std::sqrt(1 - rho * rho);
    for (Index i = 0; i < rows; ++i) out[i * periods] = first * in[i * periods];
}

void color(double rho, Index rows, Index periods, double* values) {
    const double first = 1 / std::sqrt(1 - rho * rho);
    for (double* row = values; row < values + rows * periods; row += periods) {
        row[0] *= first;
        for (Index t = 1; t < periods; ++t) row[t] += rho * row[t - 1];
    }
}

double level_weight(double rho, Index periods) {
    return (1 - rho) * (2 + (periods - 2) * (1 - rho));
}

namespace {

double sum_of_middle(Index periods, const double* series) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index t = 1; t < periods - 1; ++t) sum += series[t];
    return sum;
}

}  // namespace

double level(double rho, Index periods, const double* series) {
    const double sum = series[0] + series[periods - 1] + (1 - rho) * sum_of_middle(periods, series);
    return (1 - rho) * sum / level_weight(rho, periods);
}

double draw_rho(Random& random, const Prior& prior, double rho, Index markets, Index periods,
                const double* residuals, const double* weighted, bool free_levels) {
    // tr(Lambda^-1 E Psi^-1 E') = all - 2 rho lagged + rho^2 (all - ends).
    double all = 0, lagged = 0, ends = 0;
    // E Psi^-1 1 = (1 - rho) (rim + (1 - rho) middle); these are their products under Lambda^-1.
    double rims = 0, mixed = 0, middles = 0;
    const Index last = periods - 1;
    for (Index i = 0; i < markets; ++i) {
        const double *e = residuals + i * periods, *u = weighted + i * periods;
        all += dot(periods, e, u);
        lagged += dot(last, e, u + 1);
        ends += e[0] * u[0] + e[last] * u[last];
        if (!free_levels) continue;
        const double middle = sum_of_middle(periods, u);
        rims += (e[0] + e[last]) * (u[0] + u[last]);
        mixed += (e[0] + e[last]) * middle;
        middles += sum_of_middle(periods, e) * middle;
    }
    auto log_density = [&](double r) {
        double twice = markets * std::log(1 - r * r) + 2 * r * lagged - r * r * (all - ends);
        if (free_levels) {
            const double weight = level_weight(r, periods), gap = 1 - r;
            twice += gap * gap * (rims + gap * (2 * mixed + gap * middles)) / weight -
                     markets * std::log(weight);
        }
        return twice / 2 + prior.log_density(r);
    };
    const double height = log_density(rho) - random.exponential();
    double low = prior.lower, high = prior.upper;
    while (high - low > 1e-14) {
        const double candidate = random.uniform(low, high);
        if (log_density(candidate) > height) return candidate;
        (candidate < rho ? low : high) = candidate;
    }
    return rho;
}

GappedSeries::GappedSeries(double rho, Index periods)
    : periods_(periods), carry_(periods + 1, 1.0), variance_(periods + 1), weight_(periods + 1) {
    for (Index h = 1; h <= periods; ++h) {
        const bool forgotten = h == periods || std::abs(carry_[h - 1]) < 1e-30;
        carry_[h] = forgotten ? 0 : rho * carry_[h - 1];
        variance_[h] = (1 - carry_[h] * carry_[h]) / (1 - rho * rho);
        weight_[h] = 1 / std::sqrt(variance_[h]);
    }
}

void GappedSeries::gram(const bool* observed, const std::vector<const double*>& columns,
                        double* out) {
    const Index count = columns.size();
    innovations_.resize(count * periods_);
    Index seen = 0;
    for (Index t = 0, before = 0; t < periods_; ++t) {
        if (!observed[t]) continue;
        const Index step = seen ? t - before : periods_;
        for (Index k = 0; k < count; ++k) {
            innovations_[k * periods_ + seen] =
                (columns[k][t] - carry_[step] * columns[k][before]) * weight_[step];
        }
        before = t;
        ++seen;
    }
    for (Index k = 0; k < count; ++k) {
        for (Index l = 0; l <= k; ++l) {
            out[k * count + l] = out[l * count + k] =
                dot(seen, &innovations_[k * periods_], &innovations_[l * periods_]);
        }
    }
}

void GappedSeries::bridge(Random& random, const bool* observed, double sd, double* series) const {
    for (Index t = 0, next = 0; t < periods_; ++t) {
        if (observed[t]) continue;
        while (next < periods_ && (next <= t || !observed[next])) ++next;
        const Index back = t > 0 ? 1 : periods_, ahead = next < periods_ ? next - t : periods_;
        const double pull = carry_[ahead] / variance_[ahead];
        const double precision = 1 / variance_[back] + carry_[ahead] * pull;
        const double sum = (t > 0 ? carry_[1] * series[t - 1] : 0) +  //
                           (next < periods_ ? pull * series[next] : 0);
        series[t] = sum / precision + sd / std::sqrt(precision) * random.normal();
    }
}

}  // namespace spm::kriging

#include "kernels/kriging/chain.hpp"

#include <cmath>
#include <limits>

namespace spm::kriging {
namespace {

// N T innovations make the shocks' posterior close to normal; a field has only N values.
constexpr int kShockLeaps = 2, kFieldLeaps = 3;

// With few markets the posteriors are far from normal, and proposals cost little.
int effort(const Equation& equation) {
    return equation.markets <= 20 ? 3 : equation.markets <= 36 ? 2 : 1;
}

// The shocks' parameters are drawn given the coefficients and the missing cells. The more of the
// panel those stand for, the smaller the steps, and the more rounds a sweep takes of them.
int count_rounds(const Equation& equation) {
    const Index unknown =
        equation.fields * equation.markets +
        std::count(equation.observed, equation.observed + equation.cells(), false);
    return static_cast<int>(std::min<Index>(1 + 15 * unknown / equation.cells(), 4));
}

}  // namespace

Chain::Chain(Context& context, const Equation& equation, const Plan& plan, std::uint64_t seed)
    : context_(context),
      blas_(context.blas),
      eq_(equation),
      n_(equation.markets),
      periods_(equation.periods),
      local_(std::max<Index>(equation.fields, 1)),
      rounds_(count_rounds(equation)),
      random_(seed),
      shocks_(equation.priors.data(), rounds_ * plan.warmup, effort(equation) * kShockLeaps,
              random_),
      coefficients_(local_ * n_ + equation.controls),
      response_(equation.response, equation.response + equation.cells()),
      residuals_(equation.cells()),
      work_(equation.cells()),
      plan_(plan) {
    const Prior& prior = eq_.priors[Equation::kRho];
    rho_ = prior.sd == 0
               ? prior.mean
               : std::clamp(prior.start + random_.uniform(-0.2, 0.2), prior.lower, prior.upper);
    for (Index k = 0; k < eq_.fields; ++k) {
        walkers_.emplace_back(&eq_.priors[eq_.theta_at(k)], plan.warmup,
                              effort(equation) * kFieldLeaps, random_);
    }
    for (Index p = eq_.phi_at(0); p < eq_.gamma_at(); ++p) phi_.push_back(eq_.priors[p].mean);
    for (Index k = 1; k < eq_.fields; ++k) std::copy_n(field_mean(k).data(), n_, field(k));
    for (Index c = 0; c < eq_.controls; ++c) gamma()[c] = gamma_prior(c).mean;
    for (Index i = 0; i < n_; ++i) {
        field(0)[i] = level(0, periods_, &response_[i * periods_]);
        const bool* observed = eq_.observed + i * periods_;
        if (std::count(observed, observed + periods_, false)) gappy_.push_back(i);
    }
}

void Chain::run(double* draws, double* states) {
    set_shocks();
    Index kept = 0;
    for (Index draw = -plan_.warmup; draw < plan_.draws; ++draw) {
        for (int round = 0; round < rounds_; ++round) sweep(round == 0);
        context_.checkpoint(1);
        if (draw < 0) continue;
        record(draws + draw * eq_.priors.size());
        if (kept == plan_.kept || draw != (kept + 1) * plan_.draws / plan_.kept - 1) continue;
        ++kept;
        states = std::copy_n(coefficients_.data(), eq_.fields * n_, states);
        for (Index cell = 0; cell < eq_.cells(); ++cell) {
            if (!eq_.observed[cell]) *states++ = response_[cell];
        }
    }
}

void Chain::record(double* row) {
    row = std::copy_n(shocks_.theta().data(), kSlots, row);
    *row++ = rho_;
    for (const Walker& walker : walkers_) row = std::copy_n(walker.theta().data(), kSlots, row);
    row = std::copy(phi_.begin(), phi_.end(), row);
    std::copy_n(gamma(), eq_.controls, row);
}

void Chain::fitted(Index market, double* out) const {
    std::fill_n(out, periods_, 0.0);
    for (Index k = 0; k < local_ + eq_.controls; ++k) {
        const Index place = k < local_ ? k * n_ + market : local_ * n_ + k - local_;
        add_scaled(periods_, coefficients_[place], eq_.columns[k] + market * periods_, out);
    }
}

void Chain::shift_levels(const Vector& shift) {
    for (Index i = 0; i < n_; ++i) {
        field(0)[i] += shift[i];
        for (Index t = 0; t < periods_; ++t) residuals_[i * periods_ + t] -= shift[i];
    }
}

void Chain::complete(Index market) {
    Vector mean(periods_);
    fitted(market, mean.data());
    for (Index t = 0, cell = market * periods_; t < periods_; ++t, ++cell) {
        if (!eq_.observed[cell]) response_[cell] = mean[t] + residuals_[cell];
    }
}

void Chain::update_shocks() {
    const bool free_levels = eq_.fields == 0;
    auto find_residuals = [&] {
        for (Index i = 0; i < n_; ++i) {
            const double* y = &response_[i * periods_];
            double* e = &residuals_[i * periods_];
            if (free_levels) field(0)[i] = level(rho_, periods_, y);
            fitted(i, e);
            for (Index t = 0; t < periods_; ++t) e[t] = y[t] - e[t];
        }
    };
    find_residuals();
    whiten(rho_, n_, periods_, residuals_.data(), work_.data());
    shocks_.update([&](const Theta& theta) {
        context_.checkpoint();
        return shock_likelihood(theta, work_.data(), periods_ - free_levels);
    });
    set_shocks();
    const Prior& prior = eq_.priors[Equation::kRho];
    if (prior.sd == 0) return;
    weigh(residuals_.data(), work_.data());
    rho_ =
        draw_rho(random_, prior, rho_, n_, periods_, residuals_.data(), work_.data(), free_levels);
    if (free_levels && !gappy_.empty()) find_residuals();
}

Vector Chain::field_mean(Index k) const {
    Vector mean(n_);
    for (Index row = eq_.covariate_start[k]; row < eq_.covariate_start[k + 1]; ++row) {
        add_scaled(n_, phi_[row], eq_.covariates[row], mean.data());
    }
    return mean;
}

void Chain::update_prior(Index k, const Vector& estimate, const EvidenceGram& gram) {
    const Index first = eq_.covariate_start[k], count = eq_.covariate_start[k + 1] - first;
    const Prior* priors = eq_.priors.data() + eq_.phi_at(k);
    const Index columns = count + 1;
    Evidence evidence{columns, Vector(n_ * columns)};
    for (Index i = 0; i < n_; ++i) {
        double* row = &evidence.values[i * columns];
        row[count] = estimate[i];
        for (Index c = 0; c < count; ++c) {
            row[c] = eq_.covariates[first + c][i] * priors[c].sd;
            row[count] -= eq_.covariates[first + c][i] * priors[c].mean;
        }
    }
    // phi = mean + sd z with z standard normal, so z has the precision I + the Gram matrix of Z.
    Cholesky precision(blas_);
    Vector products(columns * columns), z(count);
    auto likelihood = [&](const Theta& theta) {
        context_.checkpoint();
        const double logdet = gram(theta, evidence, products.data());
        precision.assign(count, products.data(), columns, 1);
        for (Index c = 0; c < count; ++c) {
            precision[c][c] += 1;
            precision[c][count] = products[c * columns + count];
        }
        if (!std::isfinite(logdet) || !precision.factor()) {
            return -std::numeric_limits<double>::infinity();
        }
        for (Index c = 0; c < count; ++c) z[c] = precision[c][count];
        return -(logdet + precision.logdet() + products.back() - dot(count, z.data(), z.data())) /
               2;
    };
    walkers_[k].update(likelihood);
    if (!std::isfinite(likelihood(walkers_[k].theta()))) {
        throw std::domain_error("a covariance matrix is singular to rounding");
    }
    random_.add_normals(count, 1, z.data());
    precision.backward(z.data());
    for (Index c = 0; c < count; ++c) phi_[first + c] = priors[c].mean + priors[c].sd * z[c];
}

}  // namespace spm::kriging

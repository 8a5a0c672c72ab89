// The sweep at a cost linear in the number of markets.
//
// All coefficients are drawn together by perturbed conjugate gradients. The fields' parameters are
// drawn given the low-rank part of the shocks: markets are then independent, so a field and the
// missing cells can be integrated out.
#include <cmath>
#include <limits>

#include "kernels/kriging/chain.hpp"
#include "kernels/kriging/low_rank.hpp"

namespace spm::kriging {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
// The squared error of a solve, in posterior standard deviations and per coefficient.
constexpr double kTolerance = 1e-10;
constexpr int kMostIterations = 5000;

class LowRankChain final : public Chain {
  public:
    LowRankChain(Context& context, const Space& space, const Equation& equation, const Plan& plan,
                 std::uint64_t seed)
        : Chain(context, equation, plan, seed),
          size_(coefficients_.size()),
          shock_(blas_, space),
          mean_shock_(blas_, space),
          fields_(eq_.fields, Factors(blas_, space)),
          shock_inverse_(blas_),
          blocks_(eq_.fields, Woodbury(blas_)),
          control_block_(blas_),
          noise_(eq_.fields, Vector(n_)),
          panel_(eq_.cells()) {
        for (Index t = 0; t < periods_; ++t) {
            Index seen = 0;
            for (Index i = 0; i < n_; ++i) seen += eq_.observed[i * periods_ + t];
            if (seen == 0) empty_periods_.push_back(t);
        }
    }

  private:
    void sweep(bool with_priors) override {
        if (eq_.fields > 0) draw_coefficients();
        update_shocks();
        if (gappy_.empty() && (eq_.fields == 0 || !with_priors)) return;
        if (eq_.fields == 0) draw_levels();
        split_shocks();
        for (Index k = 0; k < local_; ++k) update_field(k, with_priors);
        draw_missing();
    }

    double shock_likelihood(const Theta& theta, const double* innovations, Index count) override {
        shock_.set(theta);
        if (!shock_inverse_.factor({&shock_})) return -kInfinity;
        return -(count * shock_inverse_.logdet() + shock_inverse_.trace(innovations, periods_)) / 2;
    }

    void set_shocks() override {
        shock_.set(shocks_.theta());
        shock_inverse_.factor_or_throw({&shock_});
    }

    void weigh(const double* in, double* out) override { shock_inverse_.solve(in, periods_, out); }

    // `mean_shock_` becomes the covariance of the shocks' GLS level, Lambda / (1' Psi^-1 1).
    void set_mean_shock() {
        Theta theta = shocks_.theta();
        const double shrink = 1 / std::sqrt(level_weight(rho_, periods_));
        for (int slot : {kRetailer, kDistance, kIndependent}) theta[slot] *= shrink;
        mean_shock_.set(theta);
    }

    const double* whitened(Index column, Index market = 0) const {
        return &whitened_[column * eq_.cells() + market * periods_];
    }

    // panel_ += factor X b, in innovations.
    void add_effects(const Vector& b, double factor) {
        for (Index i = 0; i < n_; ++i) {
            for (Index k = 0; k < local_ + eq_.controls; ++k) {
                const double value = b[k < local_ ? k * n_ + i : local_ * n_ + k - local_];
                add_scaled(periods_, factor * value, whitened(k, i), &panel_[i * periods_]);
            }
        }
    }

    // out = X' Lambda^-1 panel_.
    void score(Vector& out) {
        weigh(panel_.data(), work_.data());
        for (Index a = 0; a < local_ * n_; ++a) {
            out[a] = dot(periods_, whitened(0, a), &work_[a % n_ * periods_]);
        }
        for (Index c = 0; c < eq_.controls; ++c) {
            out[local_ * n_ + c] = dot(eq_.cells(), whitened(local_ + c), work_.data());
        }
    }

    // The preconditioner is (prior precision + D)^-1, block by block. D is the data's precision
    // for the intercepts and for the controls, and for a slope it is diagonal.
    void prepare_blocks() {
        whitened_.resize(eq_.columns.size() * eq_.cells());
        for (std::size_t k = 0; k < eq_.columns.size(); ++k) {
            whiten(rho_, n_, periods_, eq_.columns[k], &whitened_[k * eq_.cells()]);
        }
        set_mean_shock();
        for (Index k = 0; k < eq_.fields; ++k) fields_[k].set(walkers_[k].theta());
        blocks_[0].factor_or_throw({&fields_[0], &mean_shock_});
        for (Index k = 1; k < eq_.fields; ++k) {
            const double usual = dot(eq_.cells(), whitened(k), whitened(k)) / n_;
            for (Index i = 0; i < n_; ++i) {
                const double spread = dot(periods_, whitened(k, i), whitened(k, i));
                noise_[k][i] = shock_.nugget() / (spread + kAuxiliary * usual);
            }
            blocks_[k].factor_or_throw({&fields_[k]}, noise_[k].data());
        }
        const Index controls = eq_.controls;
        control_information_.resize(controls * controls);
        control_block_.shape(controls);
        for (Index c = 0; c < controls; ++c) {
            weigh(whitened(local_ + c), work_.data());
            for (Index d = 0; d < controls; ++d) {
                const double entry = dot(eq_.cells(), whitened(local_ + d), work_.data());
                control_information_[c * controls + d] = entry;
                control_block_[c][d] = entry * gamma_prior(c).sd * gamma_prior(d).sd + (c == d);
            }
        }
        control_block_.factor_or_throw();
    }

    // out = the preconditioner times `in`, and `prior` = the prior precision times out. That is
    // in - D out, so no prior covariance, however near singular, is ever inverted.
    void precondition(const Vector& in, Vector& out, Vector& prior) {
        Vector noisy(n_);
        for (Index k = 0; k < eq_.fields; ++k) {
            if (k == 0) mean_shock_.multiply(in.data(), noisy.data());
            for (Index i = 0; k > 0 && i < n_; ++i) noisy[i] = noise_[k][i] * in[k * n_ + i];
            blocks_[k].solve(noisy.data(), 1, &prior[k * n_]);
            fields_[k].multiply(&prior[k * n_], &out[k * n_]);
        }
        const Index first = local_ * n_, controls = eq_.controls;
        double* z = out.data() + first;
        for (Index c = 0; c < controls; ++c) z[c] = gamma_prior(c).sd * in[first + c];
        control_block_.forward(z);
        control_block_.backward(z);
        for (Index c = 0; c < controls; ++c) z[c] *= gamma_prior(c).sd;
        for (Index c = 0; c < controls; ++c) {
            prior[first + c] =
                in[first + c] - dot(controls, &control_information_[c * controls], z);
        }
    }

    // A draw from the prior, moved by the posterior mean of what data simulated from it leave over.
    void draw_coefficients() {
        prepare_blocks();
        for (Index k = 0; k < eq_.fields; ++k) {
            std::copy_n(field_mean(k).data(), n_, field(k));
            fields_[k].add_draws(random_, 1, field(k));
        }
        for (Index c = 0; c < eq_.controls; ++c) {
            gamma()[c] = gamma_prior(c).mean + gamma_prior(c).sd * random_.normal();
        }
        whiten(rho_, n_, periods_, response_.data(), panel_.data());
        shock_.add_draws(random_, periods_, panel_.data());
        add_effects(coefficients_, -1);

        Vector rest(size_), guess(size_), guess_prior(size_), way(size_), way_prior(size_);
        Vector product(size_);
        score(rest);
        double before = kInfinity;
        for (int iteration = 0; iteration < kMostIterations; ++iteration) {
            context_.checkpoint();
            precondition(rest, guess, guess_prior);
            const double error = dot(size_, rest.data(), guess.data());
            if (!std::isfinite(error)) break;
            if (error < kTolerance * size_) return;
            for (Index a = 0; a < size_; ++a) {
                way[a] = guess[a] + error / before * way[a];
                way_prior[a] = guess_prior[a] + error / before * way_prior[a];
            }
            before = error;
            std::fill(panel_.begin(), panel_.end(), 0.0);
            add_effects(way, 1);
            score(product);
            add_scaled(size_, 1, way_prior.data(), product.data());
            const double length = error / dot(size_, way.data(), product.data());
            add_scaled(size_, length, way.data(), coefficients_.data());
            add_scaled(size_, -length, product.data(), rest.data());
        }
        throw std::domain_error("the coefficients' precision is singular to rounding");
    }

    void draw_levels() {
        set_mean_shock();
        Vector shift(n_);
        mean_shock_.add_draws(random_, 1, shift.data());
        shift_levels(shift);
    }

    // Draws the shocks' low-rank part into panel_, and leaves their independent part in
    // residuals_. grams_ gets each market's products of its columns and that part.
    void split_shocks() {
        whiten(rho_, n_, periods_, residuals_.data(), work_.data());
        std::fill(panel_.begin(), panel_.end(), 0.0);
        shock_inverse_.add_structure(random_, work_.data(), periods_, panel_.data());
        color(rho_, n_, periods_, panel_.data());
        add_scaled(eq_.cells(), -1, panel_.data(), residuals_.data());

        const Index width = local_ + 1;
        GappedSeries series(rho_, periods_);
        std::vector<const double*> columns(width);
        grams_.resize(n_ * width * width);
        for (Index i = 0; i < n_; ++i) {
            for (Index k = 0; k < local_; ++k) columns[k] = eq_.columns[k] + i * periods_;
            columns[local_] = &residuals_[i * periods_];
            series.gram(eq_.observed + i * periods_, columns, &grams_[i * width * width]);
        }
        split_at_ = coefficients_;
    }

    void update_field(Index k, bool with_priors) {
        const Index width = local_ + 1;
        auto products = [&](Index i) { return &grams_[(i * width + k) * width]; };
        double usual = 0;
        for (Index i = 0; i < n_; ++i) usual += products(i)[k] / n_;
        const double extra = kAuxiliary * usual, sd = shocks_.theta()[kIndependent];
        Vector estimate(n_), noise(n_);
        for (Index i = 0; i < n_; ++i) {
            double sum = products(i)[local_] + sd * std::sqrt(extra) * random_.normal();
            for (Index l = 0; l < k; ++l) {
                sum -= products(i)[l] * (field(l)[i] - split_at_[l * n_ + i]);
            }
            estimate[i] = field(k)[i] + sum / (products(i)[k] + extra);
            noise[i] = sd * sd / (products(i)[k] + extra);
        }
        if (eq_.fields > 0 && !with_priors) blocks_[k].factor_or_throw({&fields_[k]}, noise.data());
        if (eq_.fields > 0 && with_priors) {
            auto gram = [&](const Theta& theta, const Evidence& evidence, double* out) {
                fields_[k].set(theta);
                if (!blocks_[k].factor({&fields_[k]}, noise.data())) return kInfinity;
                blocks_[k].gram(evidence.values.data(), evidence.columns, out);
                return blocks_[k].logdet();
            };
            update_prior(k, estimate, gram);
        }
        for (Index i = 0; i < n_; ++i) estimate[i] += std::sqrt(noise[i]) * random_.normal();
        if (eq_.fields == 0) {
            std::copy(estimate.begin(), estimate.end(), field(0));
            return;
        }
        Vector prior = field_mean(k), weighted(n_);
        fields_[k].add_draws(random_, 1, prior.data());
        add_scaled(n_, -1, prior.data(), estimate.data());
        blocks_[k].solve(estimate.data(), 1, weighted.data());
        fields_[k].multiply(weighted.data(), field(k));
        add_scaled(n_, 1, prior.data(), field(k));
    }

    void draw_missing() {
        const GappedSeries series(rho_, periods_);
        for (Index i : gappy_) {
            double* own = &residuals_[i * periods_];
            for (Index k = 0; k < local_; ++k) {
                const double change = field(k)[i] - split_at_[k * n_ + i];
                add_scaled(periods_, -change, eq_.columns[k] + i * periods_, own);
            }
            series.bridge(random_, eq_.observed + i * periods_, shocks_.theta()[kIndependent], own);
            add_scaled(periods_, 1, &panel_[i * periods_], own);
        }
        // With no market observed, a period's two parts would hold each other in place.
        for (Index t : empty_periods_) {
            Vector shock(n_);
            shock_.add_draws(random_, 1, shock.data());
            const double weight = period_weight(t);
            for (Index i = 0; i < n_; ++i) {
                residuals_[i * periods_ + t] =
                    neighbouring_periods(i, t) / weight + shock[i] / std::sqrt(weight);
            }
        }
        for (Index i : gappy_) complete(i);
    }

    const Index size_;
    Factors shock_, mean_shock_;
    std::vector<Factors> fields_;
    Woodbury shock_inverse_;
    std::vector<Woodbury> blocks_;
    Cholesky control_block_;
    std::vector<Vector> noise_;
    std::vector<Index> empty_periods_;
    Vector panel_, whitened_, control_information_, grams_;
    Vector split_at_;  // the coefficients when the shocks were split
};

}  // namespace

std::unique_ptr<Chain> low_rank_chain(Context& context, const Space& space,
                                      const Equation& equation, const Plan& plan,
                                      std::uint64_t seed) {
    return std::make_unique<LowRankChain>(context, space, equation, plan, seed);
}

}  // namespace spm::kriging

// One Markov chain for one equation: the steps that the dense and the low-rank sweep share.
#pragma once

#include <memory>

#include "kernels/common/context.hpp"
#include "kernels/kriging/cholesky.hpp"
#include "kernels/kriging/series.hpp"
#include "kernels/kriging/walker.hpp"

namespace spm::kriging {

struct Plan {
    Index warmup, draws;
    Index kept;  // states, after the draws (k + 1) draws / kept - 1
};

class Chain {
  public:
    Chain(Context& context, const Equation& equation, const Plan& plan, std::uint64_t seed);
    virtual ~Chain() = default;

    // `draws` gets a row of parameters for each draw, in the order of the priors. `states` gets a
    // row for each kept state: the fields b_k, and then the response in the missing cells.
    void run(double* draws, double* states);

  protected:
    // A field seen through noise, as [Z diag(sd of phi), estimate - Z (mean of phi)], N x columns.
    struct Evidence {
        Index columns;
        Vector values;
    };
    // Returns ln|Sigma| and fills in values' Sigma^-1 values, for Sigma = Lambda(theta) + noise.
    // Not finite if Sigma is singular.
    using EvidenceGram = std::function<double(const Theta&, const Evidence&, double* gram)>;

    // A market may say nothing about a slope, so each gets an auxiliary observation: the current
    // value plus noise, with this share of the usual precision. The posterior is unchanged.
    static constexpr double kAuxiliary = 1e-6;

    // One round; the fields' theta and phi move only `with_priors`.
    virtual void sweep(bool with_priors) = 0;
    // -(count ln|Lambda| + tr(E' Lambda^-1 E)) / 2 for innovations E (N x T).
    virtual double shock_likelihood(const Theta& theta, const double* innovations, Index count) = 0;
    // Prepares `weigh` for the current shock parameters.
    virtual void set_shocks() = 0;
    // out = Lambda^-1 in, N x T.
    virtual void weigh(const double* in, double* out) = 0;

    // Draws the shocks' theta and rho given the coefficients, and leaves `residuals_` current.
    void update_shocks();
    // Draws theta_k and phi_k with the field integrated out. The field must be drawn next.
    void update_prior(Index field, const Vector& estimate, const EvidenceGram& gram);
    Vector field_mean(Index field) const;
    // out (T) = a market's series without its shocks.
    void fitted(Index market, double* out) const;
    // Moves the levels of a regressor's equation, and the residuals with them.
    void shift_levels(const Vector& shift);
    // Sets the response in a market's missing cells from `residuals_`.
    void complete(Index market);

    // Given the other periods, e_t has the mean neighbouring_periods / period_weight, and the
    // covariance Lambda / period_weight.
    double period_weight(Index t) const { return t > 0 && t < periods_ - 1 ? 1 + rho_ * rho_ : 1; }
    double neighbouring_periods(Index market, Index t) const {
        const double* e = &residuals_[market * periods_];
        return rho_ * ((t > 0 ? e[t - 1] : 0) + (t < periods_ - 1 ? e[t + 1] : 0));
    }

    const Prior& gamma_prior(Index control) const { return eq_.priors[eq_.gamma_at() + control]; }
    double* field(Index k) { return &coefficients_[k * n_]; }
    double* gamma() { return coefficients_.data() + local_ * n_; }

    Context& context_;
    const Blas& blas_;
    const Equation& eq_;
    const Index n_, periods_;
    const Index local_;  // coefficients of each market: the fields, or one level
    const int rounds_;
    Random random_;
    Walker shocks_;
    std::vector<Walker> walkers_;
    double rho_;
    Vector phi_;
    Vector coefficients_;  // each b_k, then gamma
    Vector response_, residuals_, work_;
    std::vector<Index> gappy_;  // the markets with missing cells

  private:
    void record(double* row);

    const Plan plan_;
};

std::unique_ptr<Chain> dense_chain(Context& context, const Space& space, const Equation& equation,
                                   const Plan& plan, std::uint64_t seed);
std::unique_ptr<Chain> low_rank_chain(Context& context, const Space& space,
                                      const Equation& equation, const Plan& plan,
                                      std::uint64_t seed);

}  // namespace spm::kriging

// V = (1 - noise) R + noise I, the correlation of sales once competition is undone. R is the
// field's correlation, and `noise` the share of the variance that is each outlet's own.
#pragma once

#include <memory>

#include "kernels/common/context.hpp"
#include "kernels/potential/decay.hpp"
#include "kernels/potential/neighbors.hpp"

namespace spm::potential {

enum class Detail { kValue, kGradient, kInformation };

using Pair = std::array<double, 2>;
using Square = std::array<std::array<double, 4>, 4>;

struct Factored {
    bool positive = false;
    double logdet = 0;
    Pair logdet_slopes{};  // in noise and ln(range)
    // tr(V^-1 V_j V^-1 V_k) / 2 for V_0 and V_1, the slopes of V in noise and ln(range), and
    // V_(2+k) = E_k V + V E_k, where E_k = diag(stretch[k]).
    Square information{};
};

class Covariance {
  public:
    virtual ~Covariance() = default;

    // V = L L'. The other methods use the last factor. A null `stretch[k]` is zero.
    virtual Factored factor(double noise, double range, Detail detail,
                            std::array<const double*, 2> stretch) = 0;

    // out = L^-1 in, both n x columns and row-major.
    virtual void whiten(const double* in, Index columns, double* out) = 0;

    // out = L in, for one column.
    virtual void color(const double* in, double* out) = 0;

    // The slopes of r' V^-1 r in noise and ln(range). Needs more than Detail::kValue.
    virtual Pair quadratic_slopes(const double* r) = 0;
};

std::unique_ptr<Covariance> dense_covariance(Context& context, const Points& points, bool matern);

// Each point is conditioned on its neighbours alone, which come before it in `order`.
std::unique_ptr<Covariance> vecchia_covariance(Context& context, const Points& points, bool matern,
                                               const std::vector<Index>& order,
                                               const Neighbors& neighbors);

// out (a.size x b.size, row-major) = R between each pair.
void correlation_matrix(Context& context, const Points& a, const Points& b,
                        const Correlation& correlation, double* out);

// Simple kriging of each target from its neighbours among `points`: weights (targets x width, zero
// for a missing neighbour), and the error variance of the field, in the units of V. False if some
// neighbourhood's V is singular.
bool local_kriging(Context& context, const Points& points, const Points& targets,
                   const Neighbors& neighbors, double noise, const Correlation& correlation,
                   double* weights, double* variance);

}  // namespace spm::potential

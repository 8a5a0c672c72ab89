// One equation of Bronnenberg and Sismeiro (2002), as the sampler reads it. For N markets,
//
//     y_t = sum_k diag(x_kt) b_k + sum_c x_ct gamma_c + e_t,    e_t = rho e_(t-1) + eta_t,
//     b_k ~ N(Z_k phi_k, Lambda(theta_k)),                      eta_t ~ N(0, Lambda(theta)),
//
// where x_0 = 1 and Lambda = sigma_retailer^2 R(interaction) + sigma_distance^2 S(scale)
// + sigma_independent^2 I. A regressor's own equation has only b_0, with a flat prior.
#pragma once

#include <array>
#include <vector>

#include "kernels/kriging/retailers.hpp"

namespace spm::kriging {

using Vector = std::vector<double>;

enum class Kernel { kBessel, kExponential, kMatern32 };

// The parameters of one field. The scale is a frequency for kBessel, and otherwise a range.
enum Slot { kInteraction, kScale, kRetailer, kDistance, kIndependent, kSlots };
using Theta = std::array<double, kSlots>;

// A normal cut to [lower, upper]; sd = 0 holds the parameter at `mean`.
struct Prior {
    double mean, sd, lower, upper, start;
    double log_density(double value) const {
        const double z = (value - mean) / sd;
        return -0.5 * z * z;
    }
};

// R = H' (I - interaction W)^-1 (I - interaction W')^-1 H, as Chebyshev series in
// atanh(interaction) on equal panels of [-reach, reach]. `values` is panels x terms x N(N+1)/2,
// each lower triangle packed by columns.
struct RetailerTable {
    const double* values = nullptr;
    Index panels = 0, terms = 0;
    double reach = 0;
};

struct Space {
    Matrix<const double> points;  // N x 2, near the origin
    double extent;                // no two points are further apart
    Kernel kernel;
    RetailerTable table;    // the dense path's retailers
    RetailerShares shares;  // the low-rank path's
};

// Panels are N x T, a market's periods side by side.
struct Equation {
    Index markets, periods;
    Index fields, controls;              // fields = 0 in a regressor's own equation
    const double* response;              // with starting values in the missing cells
    const bool* observed;                // every market has an observed cell
    std::vector<const double*> columns;  // x: the constant, the other fields', the controls'
    Matrix<const double> covariates;     // the Z_k', stacked
    const Index* covariate_start;        // field k has the rows from [k] to [k + 1]
    std::vector<Prior> priors;           // theta, rho, each theta_k, each phi_k, gamma

    static constexpr Index kRho = kSlots;
    Index theta_at(Index field) const { return kRho + 1 + kSlots * field; }
    Index phi_at(Index field) const { return theta_at(fields) + covariate_start[field]; }
    Index gamma_at() const { return phi_at(fields); }
    Index cells() const { return markets * periods; }
};

}  // namespace spm::kriging

// The part of Bronnenberg and Mahajan's (2001) likelihood that splits market by market.
//
// A cell is one market in one period. Its errors u = (y - X beta, x_1 - mean_1, ...) are
//
//     u_it = a mu_i + (sum_r slope_sd_r b_ir w_itr, 0, ..., 0) + delta_it
//     delta_it = diag(rho) delta_i,t-1 + N(0, diag(sd^2) + (0, loading) (0, loading)')
//
// with delta stationary and b ~ N(0, I). Integrating out b leaves, for market i,
//
//     -2 ln p(u_i | mu_i) = base_i - 2 z_i mu_i + c_i mu_i^2      (less the terms in 2 pi)
//
// On a full panel without slopes these are Magnus's c = a' Psi^-1 a and z = V' Psi^-1 a. Psi is
// never formed: each cell is conditioned on the market's previous one, however far back that lies.
#pragma once

#include <vector>

#include "kernels/common/context.hpp"

namespace spm::response {

// Where each kind of parameter starts in a point. There are K = 1 + P equations.
struct Layout {
    Index beta, mean, a, rho, sd, loading, slope_sd, size;

    Layout(Index d, Index p, Index r)
        : beta(0),
          mean(d),
          a(mean + p),
          rho(a + p + 1),
          sd(rho + p + 1),
          loading(sd + p + 1),
          slope_sd(loading + p),
          size(slope_sd + r) {}
};

struct Panel {
    // Cells are sorted by market, then period, and none is repeated; else invalid_argument.
    Panel(const double* response, Matrix<const double> x, Matrix<const double> endogenous,
          Matrix<const double> w, const Index* market, const Index* period, Index market_count);

    const double* y;                  // n
    Matrix<const double> regressors;  // n x D
    Matrix<const double> marketing;   // n x P
    Matrix<const double> varying;     // n x R, the w of the random slopes
    Layout layout;
    Index markets, longest = 0;
    std::vector<Index> start;   // market i has cells start[i] to start[i + 1]
    std::vector<Index> gaps;    // the distinct gaps; gaps[0] = 0 stands for a market's first cell
    std::vector<Index> gap_of;  // each cell's place in `gaps`
    std::vector<Index> pieces;  // the markets at which the work is cut
};

// Returns sum base_i, which is not finite where a covariance is singular.
//
// centre  N, or null for zero: the value from which each mu_i is counted
// c, z    N
// slopes  N x R x (2 + R): b_i | mu_i has mean [., 0] - [., 1] mu_i and covariance [., 2:]
double reduce_markets(Context& context, const Panel& panel, const double* point,
                      const double* centre, double* c, double* z, double* slopes);

// The gradient of sum_i base_i - 2 z_i m_i + c_i (m_i^2 + v_i). Where m and v are the posterior
// mean and variance of mu, it is the gradient of -2 loglik (Fisher's identity).
void market_gradient(Context& context, const Panel& panel, const double* point, const double* m,
                     const double* v, double* gradient);

// The same gradient; the Hessian (size x size) at fixed m and v; and dc, dz (N x size).
void market_curvature(Context& context, const Panel& panel, const double* point, const double* m,
                      const double* v, double* gradient, double* hessian, double* dc, double* dz);

}  // namespace spm::response

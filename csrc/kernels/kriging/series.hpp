// Stationary AR(1) series of at least two periods. Psi is their covariance for unit innovations,
// and Psi^-1 = A'A for the bidiagonal A that takes a series to its innovations.
#pragma once

#include "kernels/kriging/problem.hpp"
#include "kernels/kriging/random.hpp"

namespace spm::kriging {

// Each row of out = A times that row of in. They may not overlap.
void whiten(double rho, Index rows, Index periods, const double* in, double* out);

// The inverse, in place.
void color(double rho, Index rows, Index periods, double* values);

// 1' Psi^-1 1: the information that a series has on its level.
double level_weight(double rho, Index periods);

// The GLS estimate of a series' level.
double level(double rho, Index periods, const double* series);

// Draws rho given residuals E (N x T) and `weighted` = Lambda^-1 E, by slice sampling.
// With `free_levels`, each market's level is integrated out.
double draw_rho(Random& random, const Prior& prior, double rho, Index markets, Index periods,
                const double* residuals, const double* weighted, bool free_levels);

// One market's series, seen in some periods only.
class GappedSeries {
  public:
    GappedSeries(double rho, Index periods);

    // out (k x k) = X' Psi^-1 X over the observed periods, for the k given columns.
    void gram(const bool* observed, const std::vector<const double*>& columns, double* out);

    // Draws the other periods of a series with mean 0 and innovations of the given sd.
    void bridge(Random& random, const bool* observed, double sd, double* series) const;

  private:
    Index periods_;
    // For a step of h periods: rho^h, and the variance that it adds. Step `periods` stands for
    // one from infinitely far away.
    Vector carry_, variance_, weight_, innovations_;
};

}  // namespace spm::kriging

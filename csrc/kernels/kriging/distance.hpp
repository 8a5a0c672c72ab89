// Correlations that depend on distance in the plane:
// J0(scale d), exp(-d / scale), or (1 + s) exp(-s) with s = sqrt(3) d / scale.
#pragma once

#include "kernels/common/context.hpp"
#include "kernels/kriging/problem.hpp"

namespace spm::kriging {

using Points = Matrix<const double>;  // n x 2

// Beyond this phase, frequency times distance, no features are made.
constexpr double kMostPhase = 2000;

// How many features reproduce J0 to 1e-13 for phases up to `phase`.
Index bessel_rank(double phase);

// F (n x rank) with F F' = sd^2 J0(frequency d): the cosine and sine of frequency u.x, for
// rank / 2 directions u over half a turn. The error is 2 sd^2 J_rank(frequency d).
void bessel_features(Points points, double frequency, double sd, Index rank, double* out);

// out[j] += variance * correlation(|point - others[j]|), for the kernels other than J0.
void add_decay(Kernel kernel, double range, double variance, const double* point, Points others,
               double* out);

// out (n x m) = the correlations between `points` and `others`.
void correlations(Context& context, Kernel kernel, double scale, Points points, Points others,
                  double* out);

}  // namespace spm::kriging

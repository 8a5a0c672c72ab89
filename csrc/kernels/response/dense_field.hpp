// The posterior precision of the market intercepts, Q = B'B + diag(c) with B = I - lambda W, for
// few enough markets that its whole inverse is cheap. Q' and Q'' are derivatives in lambda.
#pragma once

#include "kernels/common/context.hpp"

namespace spm::response {

struct DenseWeights {
    Index size;
    const double* sum;     // W + W'  (N x N)
    const double* square;  // W'W     (N x N)
};

// Writes Q^-1 (N x N) and returns ln|Q|; NaN unless Q is positive definite.
double invert_precision(Context& context, const DenseWeights& weights, double lambda,
                        const double* c, double* inverse);

// The second derivatives of ln|Q| in (theta, lambda), for a c that is linear in theta:
//
//     theta, theta     -dc' (Q^-1 o Q^-1) dc
//     theta, lambda    -dc' diag(Q^-1 Q' Q^-1)
//     lambda, lambda   tr(Q^-1 Q'') - tr((Q^-1 Q')^2)
//
// dc (N x size); out (size + 1 x size + 1)
void logdet_curvature(Context& context, const DenseWeights& weights, double lambda,
                      const double* inverse, Matrix<const double> dc, double* out);

}  // namespace spm::response

#pragma once

#include "kernels/common/context.hpp"
#include "kernels/panel/blocks.hpp"

namespace spm {

// ln|det(I - lambda W_a)| for each area and each lambda, by sparse elimination on the diagonal,
// which is stable inside lambda's bounds. Eight values of lambda share one pass, a vector lane
// each, so they cost about as much as one.
//
// rank     (rows of the weights)  rows are eliminated by rising rank: a fill-reducing order
// lambdas  (count)
// out      (areas x count)
void area_logdets(Context& context, const Areas& areas, const Index* rank, const double* lambdas,
                  Index count, double* out);

}  // namespace spm

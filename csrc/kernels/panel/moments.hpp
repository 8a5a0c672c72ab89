#pragma once

#include "kernels/common/context.hpp"
#include "kernels/panel/blocks.hpp"

namespace spm {

// With V = [1, D] (cells x q, q = k + 1), where D is Z less its group's mean in the seen cells and
// zero in the m others:
struct Moments {
    double* means;   // (groups x k)        zero for a group without a seen cell
    double* gram;    // (2q x 2q)           [V, WV]' [V, WV]
    double* sums;    // (blocks x 2 x 2q)   [1, W1]' [V, WV] in each block
    double* unseen;  // (m x 2 x q)         the rows of (W + W') V and W'W V at the unseen cells
};

// All that the GLS transform B = I - lambda W needs of the data, for every lambda at once.
//
// group  (cells)     whose random effect each cell has
// seen   (rows)      the cell of each row of Z, rising
// z      (rows x k)
void centred_moments(Context& context, const Blocks& blocks, const Index* group, Index groups,
                     const Index* seen, Matrix<const double> z, const Moments& out);

// out = (I - lambda W) Z, or (I - lambda W)' Z, for Z of cells x k.
void filter_cells(Context& context, const Blocks& blocks, double lambda, bool transpose,
                  Matrix<const double> z, Matrix<double> out);

}  // namespace spm

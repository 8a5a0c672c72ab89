#pragma once

#include "kernels/common/context.hpp"

namespace spm {

// Entries of Z = (L L')^-1 without the rest of it, by Takahashi's recurrence on supernodes. For
// columns J that share the rows I below them, and Y = L_IJ L_JJ^-1:
//
//     Z_IJ = -Z_II Y,    Z_JJ = (L_JJ L_JJ')^-1 - Y' Z_IJ
//
// factor  (n x n)  row j holds column j of L, with a positive diagonal; zeros may be left out
// wanted  (n x n)  row j lists the entries (i >= j, j) to return; its values are not read
// out     one value for each entry of `wanted`
void selected_inverse(Context& context, const Csr& factor, const Csr& wanted, double* out);

}  // namespace spm

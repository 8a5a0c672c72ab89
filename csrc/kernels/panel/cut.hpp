#pragma once

#include "kernels/common/context.hpp"

namespace spm {

// The block-diagonal matrix of W cut to each area, in two passes.
//
// weights     (n x n)
// area_start  (areas + 1)  area a has the zones zone[area_start[a]] to zone[area_start[a + 1]]
// start       (area_start[areas] + 1)  the result's row offsets: written first, then read
void count_cut_links(Context& context, const Csr& weights, Index areas, const Index* area_start,
                     const Index* zone, Index* start);

// With `rescale` each row that keeps a link sums to one.
void cut_weights(Context& context, const Csr& weights, Index areas, const Index* area_start,
                 const Index* zone, bool rescale, const Index* start, Index* column, double* value);

}  // namespace spm

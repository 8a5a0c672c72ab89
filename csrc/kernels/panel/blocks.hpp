// The cells of a panel, in blocks whose errors are independent: periods, or store-periods.
#pragma once

#include "kernels/common/views.hpp"

namespace spm {

// The distinct sets of weights. Area a is the diagonal block of `weights` from start[a] to
// start[a + 1], and no entry lies outside those blocks.
struct Areas {
    Csr weights;
    Index count;
    const Index* start;
};

// Block b has the cells start[b] to start[b + 1], one for each row of the area area[b].
struct Blocks {
    Areas areas;
    Index count;
    const Index* area;
    const Index* start;

    Index cells() const { return start[count]; }

    // Calls visit(i, j, W_ij) for each link of block b, with cells counted from its first.
    template <class Visit>
    void each_link(Index b, Visit&& visit) const {
        const Csr& w = areas.weights;
        const Index first = areas.start[area[b]], size = start[b + 1] - start[b];
        for (Index i = 0; i < size; ++i) {
            for (Index p = w.start[first + i]; p < w.start[first + i + 1]; ++p) {
                visit(i, w.column[p] - first, w.value[p]);
            }
        }
    }
};

}  // namespace spm

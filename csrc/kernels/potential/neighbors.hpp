// Max-min order and nearest neighbours, for Vecchia's approximation.
#pragma once

#include "kernels/common/context.hpp"
#include "kernels/potential/tree.hpp"

namespace spm::potential {

// Row i lists `width` points, nearest first; -1 fills a row that has fewer.
struct Neighbors {
    Index width = 0;
    std::vector<Index> index;
    const Index* operator[](Index row) const { return index.data() + row * width; }
};

// Searches run on coordinates rounded to 2^-24 of the points' extent, and equal distances go to
// the lower index, so that the ties of a grid fall the same way in any units.
class NeighborSearch {
  public:
    explicit NeighborSearch(const Points& points);

    // Each point in turn is the farthest from all before it; the first is the most central.
    std::vector<Index> max_min_order(Context& context) const;

    // Each point's nearest among those before it in `order`.
    Neighbors earlier(Context& context, const std::vector<Index>& order, Index width) const;

    // Each target's nearest points, other than skip[target] if `skip` is not null.
    Neighbors nearest(Context& context, const Points& targets, const Index* skip,
                      Index width) const;

  private:
    Place rounded(const Place& p) const;
    Points rounded_points(const Points& points);

    Place corner_{};
    double step_ = 1;
    Tree tree_;
};

}  // namespace spm::potential

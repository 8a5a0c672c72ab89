// Sums of the competition function over outlets. An outlet keeps the share 1 / crowding of its
// potential, where crowding_i = 1 + sum_(j != i) exp(-(d_ij / range)^shape).
#pragma once

#include "kernels/common/context.hpp"
#include "kernels/potential/decay.hpp"
#include "kernels/potential/tree.hpp"

namespace spm::potential {

// Sums of f for each target, and their slopes in ln(range) and ln(shape).
struct Sums {
    Vector value, by_range, by_shape;
};

struct BlockSums {
    double value[kBlock] = {}, by_range[kBlock] = {}, by_shape[kBlock] = {};
};

// Adds sources[begin, end) to the sums of the block of targets that starts at `first`.
void add_sources(const Points& targets, Index first, const Points& sources, Index begin, Index end,
                 const Decay& decay, bool shape_slope, BlockSums& sums);

// Over all sources within the decay's reach. A target that is a source counts itself, which makes
// the sum its crowding. by_shape is zero at shape 1 unless `shape_slope`.
Sums sum_decay(Context& context, const Tree& sources, const Tree& targets, const Decay& decay,
               bool shape_slope);

// out (a.size x b.size, row-major) = f between each pair.
void decay_matrix(Context& context, const Points& a, const Points& b, const Decay& decay,
                  double* out);

// Each target's distances to all sources as a histogram on a log scale, far groups of sources
// standing at their centres. It gives the sums for any range and shape to about 1%, smoothly and in
// time linear in the targets, where exact sums at a long range are quadratic.
class DistanceHistogram {
  public:
    // Distances above zero and below `shortest` count as `shortest`.
    DistanceHistogram(Context& context, const Tree& sources, const Tree& targets, double shortest);

    Sums sums(Context& context, const Decay& decay) const;

    // out (targets x decays, row-major): the sums alone.
    void table(Context& context, const std::vector<Decay>& decays, double* out) const;

  private:
    double squared_distance(Index bin) const;
    void multiply(Context& context, const Vector& weights, Index columns, double* out) const;

    double log_shortest_;
    Index targets_, bins_;
    std::vector<float> counts_;  // targets x bins; bin 0 is distance zero
};

}  // namespace spm::potential

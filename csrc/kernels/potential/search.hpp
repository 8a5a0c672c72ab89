// The global maximum of the likelihood: scan a grid, climb from its peaks, keep the best.
#pragma once

#include "kernels/potential/climb.hpp"

namespace spm::potential {

struct Lengths {
    double shortest, spacing, diameter;  // the least distance above 0, a typical one, the greatest
};

struct Request {
    Sales sales;
    Variances variances;
    std::optional<double> field_range, range, shape;  // those that are held
    bool em = false;
    bool rough = false;             // stop before the exact finish
    std::optional<Position> start;  // climb from here alone; its mix is a share of noise
};

struct Fit {
    Summit summit;
    Bounds bounds;
    double loglik_without = kNever;  // the best without competition, if the range was searched
};

// What fits on the same outlets share. Several threads may use it at once.
class Outlets {
  public:
    // Up to this many outlets the whole search is exact. Beyond, it runs on Vecchia's likelihood
    // and on a histogram of distances, and only its best summits are climbed exactly.
    static constexpr Index kSmall = 250;

    // The first `observed` points have sales. With no `neighbors` the likelihood is exact.
    Outlets(Context& context, const Points& all, Index observed, bool matern, Index neighbors,
            Lengths lengths);

    Fit fit(Context& context, const Request& request) const;

    // For a request that holds every parameter but beta.
    Evaluation evaluate(Context& context, const Request& request, Detail detail) const;

    // L, or its inverse, times each row of `in`, where V = L L'. False if V is singular.
    bool apply_root(Context& context, double noise, double field_range, bool inverse,
                    Matrix<const double> in, double* out) const;

    Index size() const { return observed_.size; }
    const std::vector<Index>& order() const { return order_; }
    const Neighbors& neighbors() const { return neighbors_; }

  private:
    Bounds bounds(const Request& request) const;
    std::unique_ptr<Covariance> covariance(Context& context, bool exact) const;
    std::shared_ptr<const DistanceHistogram> histogram(Context& context) const;

    const Points observed_;
    const Tree all_tree_, observed_tree_;
    const bool matern_, exact_;
    const Lengths lengths_;
    const Index twins_;
    std::vector<Index> order_;
    Neighbors neighbors_;
    mutable std::mutex histogram_lock_;
    mutable std::shared_ptr<const DistanceHistogram> histogram_;
};

}  // namespace spm::potential

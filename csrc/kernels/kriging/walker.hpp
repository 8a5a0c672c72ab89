// Metropolis-Hastings for one field's covariance parameters, tuned during the warm-up only.
//
// It moves the arcsine of the interaction and the square roots of the rest. A variance that may be
// zero has a long tail on the log scale, and is close to normal on this one.
#pragma once

#include <functional>

#include "kernels/kriging/mixture.hpp"

namespace spm::kriging {

class Walker {
  public:
    // Minus infinity where it cannot be computed.
    using Likelihood = std::function<double(const Theta&)>;

    // Starts at random around the priors' `start`. The first `warmup` updates tune it. Each makes
    // `leaps` proposals that do not depend on the current value, and for every three of them one
    // that does.
    Walker(const Prior* priors, Index warmup, int leaps, Random& random);

    const Theta& theta() const { return theta_; }
    void update(const Likelihood& likelihood);

  private:
    double to_axis(int slot, double value) const;
    // The log of the posterior on the walker's axes; fills in `theta`.
    double evaluate(const Point& point, Theta& theta) const;
    // `correction` is ln q(current) - ln q(candidate).
    bool propose(const Point& candidate, double correction = 0);
    void scan_scale();
    void step_each_axis();
    void leap();
    void walk();
    void redraw_one_axis();
    void refit();

    const Prior* priors_;
    const Index warmup_;
    const int leaps_;
    Random& random_;
    std::vector<int> slots_;  // the free ones: axis a moves slots_[a]
    Point point_{}, low_{}, high_{}, steps_{};
    Theta theta_{};
    double height_ = 0, stride_ = 1;
    Index sweep_ = 0;
    const Likelihood* likelihood_ = nullptr;
    std::vector<Point> history_;
    Mixture mixture_;
};

}  // namespace spm::kriging

// Two ways up the likelihood from a start. Neither ever accepts a lower value.
#pragma once

#include "kernels/potential/likelihood.hpp"

namespace spm::potential {

// An axis whose two ends are equal is held.
struct Bounds {
    Position low, high;

    bool is_free(int axis) const { return low[axis] < high[axis]; }
    Bounds holding(int axis, double value) const {
        Bounds held = *this;
        held.low[axis] = held.high[axis] = value;
        return held;
    }
    Position clamp(Position at) const {
        for (int axis = 0; axis < 4; ++axis) at[axis] = std::clamp(at[axis], low[axis], high[axis]);
        return at;
    }
};

struct Effort {
    // Stands in for the information, where that is costly and already roughly known.
    const Square* guide = nullptr;
    // A gain in log-likelihood not worth another step, where full precision is not needed.
    double slack = 0;
};

// A climb that rounding stops has converged if it expects to gain less than this.
constexpr double kNearlyThere = 2e-3;

struct Summit {
    Evaluation top;
    bool converged = false;
    Vector trace;  // the log-likelihood at the start and after each iteration
};

// The state of a climb. Its model of the surface is Fisher's information, corrected by the last few
// changes of the gradient (BFGS), and trusted within a box that shrinks after a failure.
class Climber {
  public:
    Climber(Likelihood& likelihood, const Position& start, Effort effort);

    // Evaluates `at`, and moves there if it is higher.
    bool try_move(const Position& at);

    // One move along the free axes; false when none is worth making.
    bool newton_step(const Bounds& bounds);

    // Shared addresses can put a spike at zero noise. A short step cannot jump a true summit for
    // it.
    Bounds reachable(Bounds bounds) const;

    // What the model expects from a full step.
    double promise(const Bounds& bounds) const;

    Evaluation here, last_tried;
    const double tolerance;

  private:
    struct Secant {
        Position step, change;
        double information;  // along the step, where it began
    };

    Evaluation evaluate(const Position& at);
    Square model() const;
    std::pair<Position, double> best_step(const Bounds& bounds, double radius) const;

    Likelihood& likelihood_;
    const Square* guide_;
    std::vector<Secant> secants_;
    double radius_ = 1;
};

Summit climb_newton(Likelihood& likelihood, const Position& start, const Bounds& bounds,
                    Effort effort);

// Equations 4.5 and 4.6 of Finazzi (2013): the next sigma^2 and sigma_field^2.
Pair em_update(const Evaluation& now, Index n);

// EM in its ECME form (Liu and Rubin, 1994): the closed-form updates of the two variances, then a
// step on the likelihood itself for the ranges. Both are accelerated, and guarded.
Summit climb_em(Likelihood& likelihood, const Position& start, const Bounds& bounds, Effort effort);

}  // namespace spm::potential

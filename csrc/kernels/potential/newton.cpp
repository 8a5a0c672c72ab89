#include "kernels/potential/climb.hpp"

namespace spm::potential {
namespace {

constexpr int kMostIterations = 300;
constexpr std::size_t kSecants = 3;

double inner(const Position& a, const Position& b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
}

Position times(const Square& matrix, const Position& v) {
    return {inner(matrix[0], v), inner(matrix[1], v), inner(matrix[2], v), inner(matrix[3], v)};
}

// Solves (matrix step)[axis] = gradient[axis] for the `open` axes, given the step along the others.
bool solve_open(Square matrix, Position gradient, const std::array<bool, 4>& open, Position& step) {
    for (int k = 0; k < 4; ++k) {
        if (!open[k]) continue;
        if (!(matrix[k][k] > 1e-300)) return false;
        for (int i = k + 1; i < 4; ++i) {
            const double share = matrix[i][k] / matrix[k][k];
            for (int j = 0; j < 4; ++j) matrix[i][j] -= share * matrix[k][j];
            gradient[i] -= share * gradient[k];
        }
    }
    for (int k = 4; k-- > 0;) {
        if (open[k]) step[k] = (gradient[k] - inner(matrix[k], step)) / matrix[k][k];
    }
    return true;
}

// The top of a concave quadratic in a box, and its height. With four axes, trying every face of the
// box is exact and cheap.
std::pair<Position, double> top_in_box(const Square& matrix, const Position& gradient,
                                       const Position& low, const Position& high) {
    std::pair<Position, double> best{{}, 0.0};
    for (int face = 0; face < 81; ++face) {
        Position step{};
        std::array<bool, 4> open{};
        bool usable = true;
        for (int axis = 0, code = face; axis < 4; ++axis, code /= 3) {
            const bool movable = low[axis] < high[axis];
            usable &= movable || code % 3 == 0;
            open[axis] = movable && code % 3 == 0;
            if (code % 3) step[axis] = code % 3 == 1 ? low[axis] : high[axis];
        }
        usable = usable && solve_open(matrix, gradient, open, step);
        for (int axis = 0; axis < 4; ++axis) {
            usable &= low[axis] <= step[axis] && step[axis] <= high[axis];
        }
        if (!usable) continue;
        const double gain = inner(gradient, step) - inner(step, times(matrix, step)) / 2;
        if (gain > best.second) best = {step, gain};
        if (face == 0) break;
    }
    return best;
}

}  // namespace

Climber::Climber(Likelihood& likelihood, const Position& start, Effort effort)
    : tolerance(std::max(effort.slack, 1e-12 * std::max<Index>(likelihood.n, 50))),
      likelihood_(likelihood),
      guide_(effort.guide) {
    here = evaluate(start);
}

Evaluation Climber::evaluate(const Position& at) {
    Evaluation result = likelihood_.evaluate(at, guide_ ? Detail::kGradient : Detail::kInformation);
    if (guide_) result.curvature = *guide_;
    return result;
}

bool Climber::try_move(const Position& at) {
    last_tried = evaluate(at);
    if (!last_tried.valid()) return false;
    Secant secant{};
    for (int axis = 0; axis < 4; ++axis) {
        if (at[axis] != here.at[axis]) secant.step[axis] = at[axis] - here.at[axis];
        secant.change[axis] = here.gradient[axis] - last_tried.gradient[axis];
    }
    const bool higher = last_tried.loglik > here.loglik;
    secant.information =
        inner(secant.step, times((higher ? here : last_tried).curvature, secant.step));
    if (secants_.size() == kSecants) secants_.erase(secants_.begin());
    secants_.push_back(secant);
    if (higher) here = last_tried;
    return higher;
}

Square Climber::model() const {
    Square matrix = here.curvature;
    for (int axis = 0; axis < 4; ++axis) matrix[axis][axis] += 1e-10 * matrix[axis][axis] + 1e-14;
    for (Secant secant : secants_) {
        // A secant from where the information was much different says little about this place.
        const double now = inner(secant.step, times(here.curvature, secant.step));
        if (!(now < 2 * secant.information && secant.information < 2 * now)) continue;
        const Position expected = times(matrix, secant.step);
        const double modelled = inner(secant.step, expected);
        const double seen = inner(secant.step, secant.change);
        if (!(modelled > 0)) continue;
        // Powell's damping keeps the model concave.
        const double trust = seen < 0.2 * modelled ? 0.8 * modelled / (modelled - seen) : 1.0;
        for (int j = 0; j < 4; ++j) {
            secant.change[j] = trust * secant.change[j] + (1 - trust) * expected[j];
        }
        const double damped = inner(secant.step, secant.change);
        for (int j = 0; j < 4; ++j) {
            for (int k = 0; k < 4; ++k) {
                matrix[j][k] += secant.change[j] * secant.change[k] / damped -
                                expected[j] * expected[k] / modelled;
            }
        }
    }
    return matrix;
}

std::pair<Position, double> Climber::best_step(const Bounds& bounds, double radius) const {
    const bool is_share = !likelihood_.variances.variance(here.at[kMix]);
    const Position longest{is_share ? 0.4 : 2.0, 1.0, 0.7, 0.5};
    Position low{}, high{};
    for (int axis = 0; axis < 4; ++axis) {
        // Without a field its range means nothing.
        if (!bounds.is_free(axis) || (axis == kFieldRange && here.noise == 1)) continue;
        low[axis] = std::max(bounds.low[axis] - here.at[axis], -radius * longest[axis]);
        high[axis] = std::min(bounds.high[axis] - here.at[axis], radius * longest[axis]);
    }
    return top_in_box(model(), here.gradient, low, high);
}

Bounds Climber::reachable(Bounds bounds) const {
    if (likelihood_.twins && bounds.low[kMix] > 0) {
        bounds.low[kMix] =
            std::max(bounds.low[kMix], here.at[kMix] * (here.noise > 1e-3 ? 0.5 : 0.05));
    }
    return bounds;
}

double Climber::promise(const Bounds& bounds) const { return best_step(bounds, 1.0).second; }

bool Climber::newton_step(const Bounds& bounds) {
    if (!(promise(bounds) > tolerance)) return false;
    for (double radius = radius_; radius > 1e-12; radius /= 4) {
        const auto [step, gain] = best_step(reachable(bounds), radius);
        if (!(gain > tolerance / 16)) break;
        Position at = here.at;
        for (int axis = 0; axis < 4; ++axis) {
            // A step to a bound must land on it exactly.
            at[axis] = step[axis] == bounds.low[axis] - at[axis]    ? bounds.low[axis]
                       : step[axis] == bounds.high[axis] - at[axis] ? bounds.high[axis]
                                                                    : at[axis] + step[axis];
        }
        const double before = here.loglik;
        if (try_move(bounds.clamp(at))) {
            radius_ = std::min(1.0, here.loglik - before > gain / 4 ? 4 * radius : radius / 2);
            return true;
        }
        // So small a gain is lost in the rounding of the likelihood.
        if (gain < 1e-10 * std::max<Index>(likelihood_.n, 50)) break;
    }
    radius_ = 1;
    return false;
}

Summit climb_newton(Likelihood& likelihood, const Position& start, const Bounds& bounds,
                    Effort effort) {
    Climber climber(likelihood, bounds.clamp(start), effort);
    Summit summit;
    summit.trace.push_back(climber.here.loglik);
    for (int k = 0; climber.here.valid() && k < kMostIterations; ++k) {
        if (!climber.newton_step(bounds)) {
            summit.converged = climber.promise(bounds) < kNearlyThere;
            break;
        }
        summit.trace.push_back(climber.here.loglik);
    }
    summit.top = climber.here;
    return summit;
}

}  // namespace spm::potential

#include "kernels/kriging/walker.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace spm::kriging {
namespace {

constexpr double kImpossible = -std::numeric_limits<double>::infinity();
// The proposal is fitted after these shares of the warm-up.
constexpr double kRefits[] = {0.15, 0.25, 0.4, 0.65, 1.0};
constexpr Index kLeastSweeps = 30, kScanPoints = 48;

}  // namespace

Walker::Walker(const Prior* priors, Index warmup, int leaps, Random& random)
    : priors_(priors), warmup_(warmup), leaps_(leaps), random_(random) {
    for (int slot = 0; slot < kSlots; ++slot) {
        const Prior& prior = priors[slot];
        theta_[slot] = prior.mean;
        if (prior.sd == 0) continue;
        const std::size_t axis = slots_.size();
        slots_.push_back(slot);
        const double shake = random.uniform(-0.7, 0.7);
        const double start =
            slot == kInteraction ? prior.start + shake : prior.start * std::exp(shake);
        theta_[slot] = std::clamp(start, prior.lower, prior.upper);
        point_[axis] = to_axis(slot, theta_[slot]);
        low_[axis] = to_axis(slot, std::max(prior.lower, prior.mean - 3 * prior.sd));
        high_[axis] = to_axis(slot, std::min(prior.upper, prior.mean + 3 * prior.sd));
        steps_[axis] = 0.1 * (high_[axis] - low_[axis]);
    }
}

double Walker::to_axis(int slot, double value) const {
    return slot == kInteraction ? std::asin(value) : std::sqrt(value / priors_[slot].sd);
}

double Walker::evaluate(const Point& point, Theta& theta) const {
    double sum = 0;
    for (std::size_t axis = 0; axis < slots_.size(); ++axis) {
        const int slot = slots_[axis];
        const Prior& prior = priors_[slot];
        const double u = point[axis];
        if (!(slot == kInteraction ? std::abs(u) < std::acos(0.0) : u > 0)) return kImpossible;
        theta[slot] = slot == kInteraction ? std::sin(u) : prior.sd * u * u;
        if (!(theta[slot] >= prior.lower && theta[slot] <= prior.upper)) return kImpossible;
        sum += prior.log_density(theta[slot]) + std::log(slot == kInteraction ? std::cos(u) : u);
    }
    sum += (*likelihood_)(theta);
    return std::isfinite(sum) ? sum : kImpossible;
}

bool Walker::propose(const Point& candidate, double correction) {
    Theta theta = theta_;
    const double height = evaluate(candidate, theta);
    const bool accepted = height - height_ + correction > -random_.exponential();
    if (accepted) {
        point_ = candidate;
        theta_ = theta;
        height_ = height;
    }
    return accepted;
}

// The likelihood of a frequency has side peaks too deep to walk out of.
void Walker::scan_scale() {
    const std::size_t axis = std::find(slots_.begin(), slots_.end(), kScale) - slots_.begin();
    if (axis == slots_.size()) return;
    const double offset = random_.uniform();
    for (Index k = 0; k < kScanPoints; ++k) {
        Point candidate = point_;
        candidate[axis] = low_[axis] + (high_[axis] - low_[axis]) * (k + offset) / kScanPoints;
        propose(candidate);
    }
}

void Walker::step_each_axis() {
    for (std::size_t axis = 0; axis < slots_.size(); ++axis) {
        Point candidate = point_;
        candidate[axis] += steps_[axis] * random_.normal();
        const bool accepted = propose(candidate);
        if (sweep_ < warmup_) steps_[axis] *= accepted ? 1.3 : 0.82;
    }
}

void Walker::leap() {
    const Point candidate = mixture_.draw(random_);
    propose(candidate, mixture_.log_density(point_) - mixture_.log_density(candidate));
}

void Walker::walk() {
    const bool accepted = propose(mixture_.step(random_, point_, stride_));
    if (sweep_ < warmup_) stride_ *= std::exp(0.1 * (accepted - 0.25));
}

// Anywhere in the bulk of its prior, most often the scale: the way between distant modes.
void Walker::redraw_one_axis() {
    std::size_t axis = std::find(slots_.begin(), slots_.end(), kScale) - slots_.begin();
    if (axis == slots_.size() || random_.uniform() < 0.5) axis = random_.below(slots_.size());
    if (point_[axis] < low_[axis] || point_[axis] > high_[axis]) return;
    Point candidate = point_;
    candidate[axis] = random_.uniform(low_[axis], high_[axis]);
    propose(candidate);
}

void Walker::refit() {
    // The oldest points are the least like the posterior.
    history_.erase(history_.begin(),
                   history_.begin() + history_.size() / (mixture_.empty() ? 2 : 6));
    Point floor{};
    for (std::size_t axis = 0; axis < slots_.size(); ++axis) floor[axis] = 0.03 * steps_[axis];
    mixture_.fit(history_, static_cast<int>(slots_.size()), floor);
}

void Walker::update(const Likelihood& likelihood) {
    if (slots_.empty()) return;
    likelihood_ = &likelihood;
    Theta same = theta_;
    height_ = evaluate(point_, same);
    const bool warming = sweep_ < warmup_;
    auto remember = [&] {
        if (warming) history_.push_back(point_);
    };
    if (mixture_.empty()) {
        if (warming && (sweep_ == 1 || sweep_ == 6 || sweep_ == 14)) scan_scale();
        for (int pass = 0; pass < 2; ++pass) {
            step_each_axis();
            remember();
        }
        redraw_one_axis();
    } else {
        for (int k = 0; k < leaps_; ++k) {
            // Local moves find what the proposal does not know yet.
            if (warming || k % 3 == 0) random_.uniform() < 0.7 ? walk() : redraw_one_axis();
            leap();
            remember();
        }
    }
    ++sweep_;
    for (double share : kRefits) {
        if (sweep_ == static_cast<Index>(share * warmup_) && sweep_ >= kLeastSweeps) refit();
    }
}

}  // namespace spm::kriging

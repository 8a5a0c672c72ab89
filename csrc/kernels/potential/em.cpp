#include "kernels/potential/climb.hpp"

namespace spm::potential {
namespace {

constexpr int kMostCycles = 1000;

// The mix after one EM update of the variances that are free.
double em_mix(const Evaluation& now, const Likelihood& likelihood) {
    const Variances& held = likelihood.variances;
    auto [noise, field] = em_update(now, likelihood.n);
    if (held.sigma) noise = *held.sigma * *held.sigma;
    if (held.sigma_field) field = *held.sigma_field * *held.sigma_field;
    const double share = noise / (noise + field);
    return share >= 0 && share <= 1 ? held.mix(share) : now.at[kMix];
}

// EM's step, and then Aitken's: on to where the slopes before and after it point.
void update_variances(Climber& climber, const Likelihood& likelihood, const Bounds& bounds) {
    const Position from = climber.here.at;
    const double slope = climber.here.gradient[kMix];
    auto shifted = [&](double step) {
        Position at = from;
        at[kMix] += step;
        return bounds.clamp(at);
    };
    double step = em_mix(climber.here, likelihood) - from[kMix];
    // A variance of zero is a fixed point of EM even when the likelihood rises away from it.
    const double least = 1e-3 * slope / (climber.here.curvature[kMix][kMix] + std::abs(slope));
    if (!(step / least > 1)) step = least;
    if (!std::isfinite(step) || shifted(step) == from) return;
    climber.try_move(shifted(step));
    if (!climber.last_tried.valid()) return;
    step = climber.last_tried.at[kMix] - from[kMix];
    const double fall = 1 - climber.last_tried.gradient[kMix] / slope;
    const double longest = likelihood.variances.variance(from[kMix]) ? 2.0 : 0.4;
    double leap = std::clamp(step / std::max(fall, 1e-12), -longest, longest);
    for (int attempt = 0; attempt < 4 && shifted(leap) != climber.here.at; ++attempt, leap /= 3) {
        if (climber.try_move(shifted(leap)) || std::abs(leap) < 3 * std::abs(step)) break;
    }
}

// SQUAREM (Varadhan and Roland, 2008) from three successive iterates.
void extrapolate(Climber& climber, const Position& first, const Position& second,
                 const Bounds& bounds) {
    const Position third = climber.here.at;
    Position r{}, v{};
    double rr = 0, vv = 0;
    for (int axis = 0; axis < 4; ++axis) {
        if (!bounds.is_free(axis)) continue;
        r[axis] = second[axis] - first[axis];
        v[axis] = third[axis] - second[axis] - r[axis];
        rr += r[axis] * r[axis], vv += v[axis] * v[axis];
    }
    if (!(vv > 0)) return;
    for (double length = std::min(std::sqrt(rr / vv), 1e3); length > 1.2; length /= 3) {
        Position at = first;
        for (int axis = 0; axis < 4; ++axis) at[axis] += length * (2 * r[axis] + length * v[axis]);
        if (climber.try_move(bounds.clamp(at))) return;
    }
}

}  // namespace

// The E-step needs only sums. For r = f + e, with f the field, S the covariance of r, a = S^-1 r
// and s = sigma^2:  E e = s a,  E e'e = n s + 2 s^2 dl/ds,  and  E f'e = s sigma_field
// dl/dsigma_field.
Pair em_update(const Evaluation& now, Index n) {
    const double noise = now.variance * now.noise, field = now.variance - noise;
    const double by_noise = (now.score[0] + (1 - now.noise) * now.score[1]) / now.variance;
    const double by_field = (now.score[0] - now.noise * now.score[1]) / now.variance;
    const double ee = n * noise + 2 * noise * noise * by_noise;
    const double ff = now.residual_squares - 2 * now.noise * now.quadratic + ee;
    const double growth = field > 0 && ff > 0 ? 1 + 2 * noise * field * by_field / ff : 1.0;
    return {ee / n, field * growth * growth};
}

Summit climb_em(Likelihood& likelihood, const Position& start, const Bounds& bounds,
                Effort effort) {
    Climber climber(likelihood, bounds.clamp(start), effort);
    Summit summit;
    summit.trace.push_back(climber.here.loglik);
    std::vector<Position> iterates;
    for (int cycle = 0; climber.here.valid() && cycle < kMostCycles; ++cycle) {
        if ((summit.converged = !(climber.promise(bounds) > climber.tolerance))) break;
        const double before = climber.here.loglik;
        if (bounds.is_free(kMix)) update_variances(climber, likelihood, climber.reachable(bounds));
        climber.newton_step(bounds.holding(kMix, climber.here.at[kMix]));
        if (iterates.size() == 2) {
            extrapolate(climber, iterates[0], iterates[1], climber.reachable(bounds));
            iterates.clear();
        } else {
            iterates.push_back(climber.here.at);
        }
        summit.trace.push_back(climber.here.loglik);
        if (climber.here.loglik - before < climber.tolerance / 100) {
            summit.converged = climber.promise(bounds) < kNearlyThere;
            break;
        }
    }
    summit.top = climber.here;
    return summit;
}

}  // namespace spm::potential

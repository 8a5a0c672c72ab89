// One pass over some markets at one point. markets.hpp has the model and the notation.
#pragma once

#include <type_traits>
#include <vector>

#include "kernels/response/transitions.hpp"

namespace spm::response {

template <class Number>
class Sweep {
  public:
    Sweep(const Panel& panel, const double* values)
        : point(values, values + panel.layout.size),
          gradient(panel.layout.size),
          slope_mean(panel.varying.columns),
          slope_pull(panel.varying.columns),
          slope_cov(panel.varying.columns * panel.varying.columns),
          panel_(panel),
          at_(panel.layout),
          k_(panel.marketing.columns + 1),
          r_(panel.varying.columns),
          steps_(panel),
          error_((panel.longest + 1) * k_),
          innovation_(panel.longest * k_),
          change_(panel.longest * r_),
          scratch_(2 * k_ + 3 * r_) {}

    std::vector<Number> point, gradient;

    // Of the market last reduced. b | mu has mean slope_mean - slope_pull mu.
    double base = 0.0;
    Number c = 0.0, z = 0.0;
    std::vector<Number> slope_mean, slope_pull, slope_cov;

    SPM_INLINE void begin() { steps_.prepare(point.data()); }
    SPM_INLINE void finish() { steps_.chain(point.data(), gradient.data()); }

    // With a `centre`, mu is counted from there.
    SPM_INLINE void reduce(Index market, double centre = 0.0) {
        const Index first = panel_.start[market], count = panel_.start[market + 1] - first;
        Number information = 0.0, score = 0.0;
        base = 0.0;
        for (Index t = 0; t < count; ++t) {
            const Index cell = first + t;
            const Transition<Number>& step = steps_[panel_.gap_of[cell]];
            // Row 0 of error_ stays zero, and stands before the first cell.
            Number *u = &error_[(t + 1) * k_], *e = &innovation_[t * k_];
            const double *x = panel_.regressors[cell], *marketing = panel_.marketing[cell];
            Number residual = panel_.y[cell];
            for (Index d = 0; d < panel_.regressors.columns; ++d) residual -= point[d] * x[d];
            u[0] = residual;
            for (Index j = 1; j < k_; ++j) u[j] = marketing[j - 1] - point[at_.mean + j - 1];
            for (Index j = 0; j < k_; ++j) {
                e[j] = u[j] - step.phi[j] * u[j - k_];
                if (centre != 0.0) e[j] -= step.load[j] * centre;
                score += step.gain[j] * e[j];
            }
            information += step.information;
            if constexpr (std::is_same_v<Number, double>) {
                base += step.logdet + step.precision[0] * e[0] * e[0];
                for (Index j = 1; j < k_; ++j) {
                    base += e[j] * dot(&step.precision[j * k_ + 1], e + 1, k_ - 1);
                }
            }
        }
        c = information;
        z = score;
        if (r_ > 0) integrate_slopes(first, count);
    }

    // Adds the market last reduced to the gradient, given the mean and variance of its mu.
    SPM_INLINE void differentiate(Index market, double m, double v) {
        const Index first = panel_.start[market], count = panel_.start[market + 1] - first;
        Number *residual = scratch_.data(), *w = residual + k_;
        for (Index t = 0; t < count; ++t) {
            Transition<Number>& step = steps_[panel_.gap_of[first + t]];
            const Number *before = &error_[t * k_], *e = &innovation_[t * k_];
            for (Index j = 0; j < k_; ++j) residual[j] = e[j] - step.load[j] * m;
            step.cells += 1.0;
            step.variance += v;
            for (Index j = 1; j < k_; ++j) {
                const Number weighted = dot(&step.precision[j * k_ + 1], residual + 1, k_ - 1);
                w[j] = weighted;
                step.d_level[j] += weighted;
                step.d_phi[j] += weighted * before[j];
                step.d_load[j] += weighted * m;
                for (Index l = 1; l <= j; ++l) step.outer[j * k_ + l] += weighted * w[l];
            }
            differentiate_response(step, first + t, t, residual[0], m, v);
        }
    }

  private:
    SPM_INLINE void integrate_slopes(Index first, Index count) {
        Number *f = scratch_.data(), *with_load = f + r_, *with_error = with_load + r_;
        for (Index r = 0; r < r_; ++r) {
            with_load[r] = with_error[r] = 0.0;
            for (Index s = 0; s < r_; ++s) slope_cov[r * r_ + s] = r == s ? 1.0 : 0.0;
        }
        for (Index t = 0; t < count; ++t) {
            const Transition<Number>& step = steps_[panel_.gap_of[first + t]];
            const double *now = panel_.varying[first + t], *before = now - (t > 0) * r_;
            for (Index r = 0; r < r_; ++r) {
                change_[t * r_ + r] = now[r] - step.phi[0] * before[r];
                f[r] = change_[t * r_ + r] * point[at_.slope_sd + r];
            }
            for (Index r = 0; r < r_; ++r) {
                const Number weighted = f[r] * step.precision[0];
                with_load[r] += weighted * step.load[0];
                with_error[r] += weighted * innovation_[t * k_];
                for (Index s = 0; s < r_; ++s) slope_cov[r * r_ + s] += weighted * f[s];
            }
        }
        base += invert(slope_cov.data(), r_);
        for (Index r = 0; r < r_; ++r) {
            slope_mean[r] = dot(&slope_cov[r * r_], with_error, r_);
            slope_pull[r] = dot(&slope_cov[r * r_], with_load, r_);
        }
        base -= value_of(dot(slope_mean.data(), with_error, r_));
        c -= dot(slope_pull.data(), with_load, r_);
        z -= dot(slope_pull.data(), with_error, r_);
    }

    // The first equation, whose residual also loses the slopes' part f' b.
    SPM_INLINE void differentiate_response(Transition<Number>& step, Index cell, Index t,
                                           Number residual, double m, double v) {
        const Number precision = step.precision[0];
        const Index back = cell - (t > 0);
        Number *f = scratch_.data() + 2 * k_, *b = f + r_;
        Number load = step.load[0], spread = 0.0;
        for (Index r = 0; r < r_; ++r) {
            f[r] = change_[t * r_ + r] * point[at_.slope_sd + r];
            b[r] = slope_mean[r] - slope_pull[r] * m;
            residual -= f[r] * b[r];
            load -= f[r] * slope_pull[r];
        }
        const Number w = precision * residual, gain = precision * load;
        for (Index r = 0; r < r_; ++r) {
            const Number shared = dot(&slope_cov[r * r_], f, r_) * precision;
            const Number half = shared - w * b[r] - gain * slope_pull[r] * v;
            spread += shared * f[r];
            gradient[at_.slope_sd + r] += half * change_[t * r_ + r] * 2.0;
            step.d_phi[0] += half * point[at_.slope_sd + r] * panel_.varying[back][r];
        }
        step.outer[0] += w * w + gain * gain * v + spread * precision;
        step.d_load[0] += w * m - gain * v;
        step.d_phi[0] += w * error_[t * k_];
        const Number twice = w * 2.0, carried = twice * step.phi[0];
        const double *now = panel_.regressors[cell], *before = panel_.regressors[back];
        for (Index d = 0; d < panel_.regressors.columns; ++d) {
            gradient[d] += carried * before[d] - twice * now[d];
        }
    }

    const Panel& panel_;
    const Layout at_;
    const Index k_, r_;
    Transitions<Number> steps_;
    std::vector<Number> error_, innovation_, change_, scratch_;
};

}  // namespace spm::response

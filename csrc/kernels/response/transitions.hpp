// The law of a cell given the market's previous one, for each gap g between them. With
// phi = rho^g (0 for a first cell) and the stationary S_jk = Sigma_jk / (1 - rho_j rho_k):
//
//     u - phi u_previous = a (1 - phi) mu + N(0, V),    V_jk = S_jk (1 - phi_j phi_k)
#pragma once

#include <vector>

#include "kernels/response/markets.hpp"
#include "kernels/response/small.hpp"

namespace spm::response {

template <class Number>
struct Transition {
    explicit Transition(Index k)
        : phi(k),
          load(k),
          gain(k),
          precision(k * k),
          d_level(k),
          d_phi(k),
          d_load(k),
          outer(k * k) {}

    std::vector<Number> phi, load, gain, precision;  // load = a (1 - phi); gain = V^-1 load
    Number information = 0.0;                        // load' gain
    double logdet = 0.0;

    // Sums over the cells with this gap, where w = V^-1 E[residual].
    double cells = 0.0, variance = 0.0;  // of 1, and of v
    std::vector<Number> d_level;         // of w
    std::vector<Number> d_phi, d_load;  // minus half of the derivatives that pass through the cells
    std::vector<Number> outer;          // of w w', lower triangle; [0] is a full expectation
};

template <class Number>
class Transitions {
  public:
    explicit Transitions(const Panel& panel)
        : gaps_(panel.gaps),
          at_(panel.layout),
          k_(panel.marketing.columns + 1),
          steps_(gaps_.size(), Transition<Number>(k_)),
          stationary_(k_ * k_),
          d_stationary_(k_ * k_) {}

    SPM_INLINE Transition<Number>& operator[](Index gap) { return steps_[gap]; }

    SPM_INLINE void prepare(const Number* point) {
        const Number *rho = point + at_.rho, *sd = point + at_.sd, *loading = point + at_.loading;
        for (Index j = 0; j < k_; ++j) {
            for (Index l = 0; l < k_; ++l) {
                Number shock = j > 0 && l > 0 ? loading[j - 1] * loading[l - 1] : Number(0.0);
                if (j == l) shock += sd[j] * sd[j];
                stationary_[j * k_ + l] = shock * reciprocal(1.0 - rho[j] * rho[l]);
            }
        }
        for (std::size_t g = 0; g < gaps_.size(); ++g) {
            Transition<Number>& step = steps_[g];
            for (Index j = 0; j < k_; ++j) {
                step.phi[j] = g == 0 ? Number(0.0) : power(rho[j], gaps_[g]);
                step.load[j] = point[at_.a + j] * (1.0 - step.phi[j]);
            }
            for (Index j = 0; j < k_; ++j) {
                for (Index l = 0; l < k_; ++l) {
                    step.precision[j * k_ + l] =
                        stationary_[j * k_ + l] * (1.0 - step.phi[j] * step.phi[l]);
                }
            }
            step.logdet = invert(step.precision.data(), k_);
            for (Index j = 0; j < k_; ++j) {
                step.gain[j] = dot(&step.precision[j * k_], step.load.data(), k_);
            }
            step.information = dot(step.gain.data(), step.load.data(), k_);
        }
    }

    // Carries the sums over cells back to the parameters, and adds them to `gradient`.
    SPM_INLINE void chain(const Number* point, Number* gradient) {
        const Number *rho = point + at_.rho, *loading = point + at_.loading;
        for (std::size_t g = 0; g < gaps_.size(); ++g) {
            const Transition<Number>& step = steps_[g];
            for (Index j = 0; j < k_; ++j) {
                Number d_load = step.d_load[j] * -2.0;
                if (j > 0) {
                    d_load += step.gain[j] * (2.0 * step.variance);
                    gradient[at_.mean + j - 1] -= step.d_level[j] * (1.0 - step.phi[j]) * 2.0;
                }
                gradient[at_.a + j] += d_load * (1.0 - step.phi[j]);
                Number d_phi = step.d_phi[j] * -2.0 - d_load * point[at_.a + j];
                for (Index l = j > 0; l < (j > 0 ? k_ : 1); ++l) {
                    Number d_cov = step.precision[j * k_ + l] * step.cells -
                                   step.outer[j > l ? j * k_ + l : l * k_ + j];
                    if (j > 0) d_cov -= step.gain[j] * step.gain[l] * step.variance;
                    d_phi -= d_cov * stationary_[j * k_ + l] * step.phi[l] * 2.0;
                    d_stationary_[j * k_ + l] += d_cov * (1.0 - step.phi[j] * step.phi[l]);
                }
                if (g == 0) continue;
                gradient[at_.rho + j] +=
                    d_phi * power(rho[j], gaps_[g] - 1) * static_cast<double>(gaps_[g]);
            }
        }
        for (Index j = 0; j < k_; ++j) {
            for (Index l = j > 0; l < (j > 0 ? k_ : 1); ++l) {
                const Number twice =
                    d_stationary_[j * k_ + l] * reciprocal(1.0 - rho[j] * rho[l]) * 2.0;
                gradient[at_.rho + j] += twice * stationary_[j * k_ + l] * rho[l];
                if (j == l) gradient[at_.sd + j] += twice * point[at_.sd + j];
                if (j > 0) gradient[at_.loading + j - 1] += twice * loading[l - 1];
            }
        }
    }

  private:
    const std::vector<Index>& gaps_;
    const Layout at_;
    const Index k_;
    std::vector<Transition<Number>> steps_;
    std::vector<Number> stationary_, d_stationary_;
};

}  // namespace spm::response

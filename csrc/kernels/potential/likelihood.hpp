// The likelihood of y = G (offset + X beta + field + noise), with beta profiled out, and the total
// variance too unless sigma or sigma_field is held. With u = y / g and V as in covariance.hpp:
//
//     loglik = ln N(u; offset + X beta, variance V) - sum ln g
#pragma once

#include <limits>
#include <optional>

#include "kernels/potential/competition.hpp"
#include "kernels/potential/covariance.hpp"

namespace spm::potential {

constexpr double kNever = -std::numeric_limits<double>::infinity();

// Where a search is: the mix of field and noise (see Variances), and the logarithms of the field's
// range and of competition's range and shape. No competition is a log range of kNever.
enum Axis { kMix, kFieldRange, kRange, kShape };
using Position = std::array<double, 4>;

// Which standard deviations are held, and so what the mix means: the share of noise if the variance
// is free, and ln(variance / held variance) if exactly one of them is held above zero.
struct Variances {
    std::optional<double> sigma, sigma_field;

    bool mix_is_free() const;
    Pair mix_bounds() const;
    double mix(double noise) const;
    double noise(double mix) const;
    std::optional<double> variance(double mix) const;
    // The slopes of ln(variance) and of the share of noise in the mix.
    Pair slopes(double mix) const;
};

struct Evaluation {
    Position at{};
    double loglik = kNever, variance = 0, noise = 0;
    Vector beta;
    // Along the axes, with what is profiled allowed for.
    Position gradient{};
    Square curvature{};
    // In ln(variance), the share of noise and the three logarithms, each with the others held.
    std::array<double, 5> score{};
    Vector information;  // Fisher's, (columns + 5) squared: beta, then those five
    double residual_squares = 0, quadratic = 0;  // r'r and r' V^-1 r

    bool valid() const { return loglik > kNever; }
};

// The outlets as rivals: sums over all of them, at those with sales. Exact without a histogram.
struct Rivals {
    const Tree &all, &observed;
    const DistanceHistogram* histogram;
    Index twins;  // outlets with sales, less their addresses
};

struct Sales {
    const double *y, *offset;
    Matrix<const double> x;
};

class Likelihood {
  public:
    Likelihood(Context& context, Covariance& covariance, Rivals rivals, Sales sales, Variances held,
               bool shape_is_free);

    Evaluation evaluate(const Position& at, Detail detail);

    // One factor serves every competition range: `prepare_scan` takes the (range, shape) pairs, and
    // `scan` gives the log-likelihood of each at one mix and field range.
    void prepare_scan(const std::vector<Position>& columns);
    Vector scan(const Position& at);

    const Variances variances;
    const Index n, twins;

  private:
    void update_sums(const Position& at);
    double loglik(double quadratic, double logdet, double mix) const;
    void add_information(Evaluation& result, const Factored& factored,
                         std::array<const double*, 2> stretch, const Vector& mean);

    Context& context_;
    Covariance& covariance_;
    const Rivals rivals_;
    const Sales sales_;
    const Index p_;
    const bool shape_is_free_;
    std::optional<Pair> summed_at_;
    Sums sums_;
    double jacobian_ = 0;
    Vector scan_columns_, scan_white_, scan_jacobians_;
};

}  // namespace spm::potential

// The model's two functions of distance, written so that loops over them vectorise.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "kernels/common/simd.hpp"

namespace spm::potential {

template <class To, class From>
SPM_INLINE To same_bits(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// std::min and std::max return references, which keeps a compiler from vectorising them.
SPM_INLINE double lesser(double a, double b) { return a < b ? a : b; }
SPM_INLINE double greater(double a, double b) { return a > b ? a : b; }

// e^x to rounding, for |x| < 700: x = k ln 2 + r, and Taylor's series in r.
SPM_INLINE double vector_exp(double x) {
    constexpr double kRound = 6755399441055744.0;  // adding 1.5 * 2^52 rounds to an integer
    const double shifted = x * 1.4426950408889634 + kRound, k = shifted - kRound;
    const double r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10, r2 = r * r;
    double even = 1.0 / 479001600, odd = 1.0 / 39916800;
    even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 362880;
    even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 5040;
    even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 120;
    even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 6;
    const double series = 1.0 + (r + r2 * (even * r2 + 0.5 + odd * r));
    return series * same_bits<double>((same_bits<std::uint64_t>(shifted) + 1023) << 52);
}

// ln x to rounding, for a normal x > 0: x = 2^k m with m near 1, and the series of artanh.
SPM_INLINE double vector_log(double x) {
    const auto bits = same_bits<std::uint64_t>(x);
    const std::uint64_t biased = (bits + (0x3ff0000000000000 - 0x3fe6a09e667f3bcd)) >> 52;
    const double m = same_bits<double>(bits - ((biased - 1023) << 52));
    const double k = same_bits<double>(biased | 0x4330000000000000) - (4503599627370496.0 + 1023);
    const double f = (m - 1) / (m + 1), f2 = f * f;
    double series = ((f2 / 19 + 1.0 / 17) * f2 + 1.0 / 15) * f2 + 1.0 / 13;
    series = ((series * f2 + 1.0 / 11) * f2 + 1.0 / 9) * f2 + 1.0 / 7;
    series = ((series * f2 + 1.0 / 5) * f2 + 1.0 / 3) * f2 + 1;
    return k * 0.6931471805599453 + 2 * f * series;
}

// e^-t, and 0 once that is far below rounding: tiny values would breed slow subnormal ones.
SPM_INLINE double fade(double t) {
    const double value = vector_exp(-lesser(t, 50.0));
    return t < 50 ? value : 0.0;
}

// Competition f = e^-t, t = (d / range)^shape, for range > 0.
struct Decay {
    struct Term {
        double f, by_range, by_shape;  // f, and its slopes in ln(range) and ln(shape)
    };

    Decay(double range_, double shape_)
        : range(range_), shape(shape_), rate(1 / range_), log_range(std::log(range_)) {}

    // Beyond this distance f < 1e-16.
    double reach() const { return range * std::pow(37.0, 1 / shape); }

    // For shape 1 only, and without the slope in it.
    SPM_INLINE Term plain(double squared) const {
        const double t = std::sqrt(squared) * rate, f = fade(t);
        return {f, t * f, 0.0};
    }

    SPM_INLINE Term shaped(double squared) const {
        const double raw = shape * (0.5 * vector_log(greater(squared, 1e-300)) - log_range);
        const double log_t = squared > 0 ? lesser(greater(raw, -60.0), 5.0) : -60.0;
        const double t = vector_exp(log_t), f = fade(t);
        return {f, shape * t * f, -log_t * t * f};
    }

    template <bool kPlain>
    SPM_INLINE Term at(double squared) const {
        return kPlain ? plain(squared) : shaped(squared);
    }

    double operator()(double squared) const {
        return shape == 1 ? plain(squared).f : shaped(squared).f;
    }

    double range, shape, rate, log_range;
};

// The field's correlation: e^-t with t = d / range, or Matern 3/2, (1 + t) e^-t with
// t = sqrt(3) d / range.
struct Correlation {
    struct Term {
        double value, by_range;  // the slope is in ln(range)
    };

    Correlation(double range, bool matern)
        : rate((matern ? std::sqrt(3.0) : 1.0) / range), smooth(matern ? 1.0 : 0.0) {}

    SPM_INLINE Term operator()(double squared) const {
        const double t = lesser(std::sqrt(squared) * rate, 50.0), e = fade(t);
        return {(1 + smooth * t) * e, (1 - smooth + smooth * t) * t * e};
    }

    double rate, smooth;
};

}  // namespace spm::potential

#include "kernels/kriging/distance.hpp"

#include <math.h>

#include <cmath>
#include <cstring>

#include "kernels/common/simd.hpp"

namespace spm::kriging {
namespace {

constexpr double kPi = 3.14159265358979323846;
// Adding this rounds to a whole number, and leaves that number in the low bits.
constexpr double kRounder = 0x1.8p52;
// With more features than this, the C library's J0 is faster.
constexpr Index kMostUsefulRank = 400;

template <class To, class From>
SPM_INLINE To same_bits(From value) {
    To result;
    std::memcpy(&result, &value, sizeof result);
    return result;
}

constexpr double inverse_factorial(int n) { return n < 2 ? 1.0 : inverse_factorial(n - 1) / n; }

// sum_j x^j / (first + j step)!, up to the factorial of `last`.
template <int first, int step, int last>
SPM_INLINE double taylor(double x) {
    constexpr double coefficient = inverse_factorial(first);
    if constexpr (first == last) {
        return coefficient;
    } else {
        return coefficient + x * taylor<first + step, step, last>(x);
    }
}

// The C library's cos and exp do not vectorise. This one is for |x| below about 1e6.
SPM_INLINE double cosine(double x) {
    const double shifted = x * (1 / kPi) + kRounder, turns = shifted - kRounder;
    const double rest = (x - turns * 0x1.921fb544p+1) - turns * 0x1.0b4611a626331p-33;
    const auto value = same_bits<std::uint64_t>(taylor<0, 2, 20>(-rest * rest));
    return same_bits<double>(value ^ (same_bits<std::uint64_t>(shifted) << 63));
}

// exp(-x) for x in [0, 700].
SPM_INLINE double decay(double x) {
    const double shifted = kRounder - x * 1.4426950408889634, power = shifted - kRounder;
    const double rest = (-x - power * 0x1.62e42feep-1) - power * 0x1.a39ef35793c76p-33;
    const auto two_to_power = (same_bits<std::uint64_t>(shifted) + 1023) << 52;
    return taylor<0, 1, 13>(rest) * same_bits<double>(two_to_power);
}

SPM_VECTORIZED void fill_waves(Points points, Index rank, const double* waves, double amplitude,
                               double* out) {
    for (Index i = 0; i < points.rows; ++i) {
        const double x = points[i][0], y = points[i][1];
#pragma omp simd
        for (Index j = 0; j < rank; ++j) {
            out[i * rank + j] = x * waves[j] + y * waves[rank + j] + waves[2 * rank + j];
        }
    }
#pragma omp simd
    for (Index i = 0; i < points.rows * rank; ++i) out[i] = amplitude * cosine(out[i]);
}

SPM_VECTORIZED void add_decay_row(double rate, double linear, double variance, const double* point,
                                  Points others, double* out) {
    const double x = point[0], y = point[1];
#pragma omp simd
    for (Index j = 0; j < others.rows; ++j) {
        const double dx = others.data[2 * j] - x, dy = others.data[2 * j + 1] - y;
        const double s = rate * std::sqrt(dx * dx + dy * dy);
        // Cut off where products of two correlations would be slow, subnormal numbers.
        const double near = s < 100 ? s : 100;
        out[j] += (s < 100 ? variance : 0) * (1 + linear * near) * decay(near);
    }
}

double bessel_j0(double x) {
#ifdef _MSC_VER
    return std::isfinite(x) ? _j0(x) : 0;
#else
    return std::isfinite(x) ? j0(x) : 0;
#endif
}

Vector moved_to(Points points, const double* origin, double& radius) {
    Vector moved(2 * points.rows);
    for (Index i = 0; i < points.rows; ++i) {
        for (int axis : {0, 1}) moved[2 * i + axis] = points[i][axis] - origin[axis];
        radius = std::max(radius, std::hypot(moved[2 * i], moved[2 * i + 1]));
    }
    return moved;
}

// False if the points are too many wavelengths apart for features to pay.
bool bessel_by_features(Context& context, double frequency, Points points, Points others,
                        double* out) {
    double centre[2] = {0, 0}, radius = 0, other_radius = 0;
    for (Index j = 0; j < others.rows; ++j) {
        for (int axis : {0, 1}) centre[axis] += others[j][axis] / others.rows;
    }
    const Vector left = moved_to(points, centre, radius);
    const Vector right = moved_to(others, centre, other_radius);
    const double phase = frequency * (radius + other_radius);
    if (!(phase < kMostPhase) || bessel_rank(phase) > kMostUsefulRank) return false;

    const Index rank = bessel_rank(phase), m = others.rows;
    Vector theirs(m * rank);
    bessel_features({right.data(), m, 2}, frequency, 1, rank, theirs.data());
    context.parallel_ranges(points.rows, 512, [&](Index begin, Index end, int) {
        Vector ours((end - begin) * rank);
        bessel_features({&left[2 * begin], end - begin, 2}, frequency, 1, rank, ours.data());
        context.blas.gemm('T', 'N', m, end - begin, rank, 1, theirs.data(), rank, ours.data(), rank,
                          0, out + begin * m, m);
    });
    return true;
}

}  // namespace

Index bessel_rank(double phase) {
    return 2 * static_cast<Index>(std::ceil((phase + 9.5 * std::cbrt(phase) + 4) / 2));
}

void bessel_features(Points points, double frequency, double sd, Index rank, double* out) {
    const Index directions = rank / 2;
    Vector waves(3 * rank);
    for (Index j = 0; j < directions; ++j) {
        const double angle = kPi * j / directions;
        waves[j] = waves[directions + j] = frequency * cosine(angle);
        waves[rank + j] = waves[rank + directions + j] = frequency * cosine(angle - kPi / 2);
        waves[2 * rank + directions + j] = -kPi / 2;
    }
    fill_waves(points, rank, waves.data(), sd / std::sqrt(directions), out);
}

void add_decay(Kernel kernel, double range, double variance, const double* point, Points others,
               double* out) {
    const bool smooth = kernel == Kernel::kMatern32;
    const double rate = std::min((smooth ? std::sqrt(3.0) : 1.0) / range, 1e300);
    add_decay_row(rate, smooth, variance, point, others, out);
}

void correlations(Context& context, Kernel kernel, double scale, Points points, Points others,
                  double* out) {
    const Index m = others.rows;
    if (points.rows == 0 || m == 0) return;
    if (kernel == Kernel::kBessel && bessel_by_features(context, scale, points, others, out))
        return;
    context.parallel_ranges(points.rows, 1 + 100'000 / m, [&](Index begin, Index end, int) {
        for (Index i = begin; i < end; ++i) {
            double* row = out + i * m;
            if (kernel != Kernel::kBessel) {
                std::fill_n(row, m, 0.0);
                add_decay(kernel, scale, 1, points[i], others, row);
                continue;
            }
            for (Index j = 0; j < m; ++j) {
                const double dx = points[i][0] - others[j][0], dy = points[i][1] - others[j][1];
                row[j] = bessel_j0(scale * std::hypot(dx, dy));
            }
        }
    });
}

}  // namespace spm::kriging

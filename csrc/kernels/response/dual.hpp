// A number with its derivatives along several directions, which fill one vector register.
// Running the analytic gradient on these gives columns of the Hessian, exact to rounding.
#pragma once

#include "kernels/common/simd.hpp"
#include "kernels/common/views.hpp"

namespace spm::response {

constexpr Index kDirections = 8;

#if defined(__GNUC__)
typedef double Tangent __attribute__((vector_size(8 * kDirections), aligned(8)));
#else
struct Tangent {
    double lane[kDirections];
    double& operator[](Index i) { return lane[i]; }
    double operator[](Index i) const { return lane[i]; }
    friend Tangent operator+(Tangent a, const Tangent& b) {
        for (Index i = 0; i < kDirections; ++i) a[i] += b[i];
        return a;
    }
    friend Tangent operator*(Tangent a, double b) {
        for (double& lane : a.lane) lane *= b;
        return a;
    }
    friend Tangent operator-(const Tangent& a, const Tangent& b) { return a + b * -1.0; }
};
#endif

struct Dual {
    Tangent tangent;
    double value;

    SPM_INLINE Dual(double constant = 0.0) : tangent{}, value(constant) {}
    SPM_INLINE Dual(double number, const Tangent& slopes) : tangent(slopes), value(number) {}
    // Spelled out, so that a copy is one vector move and not a call of memcpy.
    SPM_INLINE Dual(const Dual& other) : tangent(other.tangent), value(other.value) {}
    SPM_INLINE Dual& operator=(const Dual& other) {
        tangent = other.tangent;
        value = other.value;
        return *this;
    }
};

SPM_INLINE Dual operator+(const Dual& a, const Dual& b) {
    return {a.value + b.value, a.tangent + b.tangent};
}
SPM_INLINE Dual operator-(const Dual& a, const Dual& b) {
    return {a.value - b.value, a.tangent - b.tangent};
}
SPM_INLINE Dual operator*(const Dual& a, const Dual& b) {
    return {a.value * b.value, a.tangent * b.value + b.tangent * a.value};
}
SPM_INLINE Dual operator*(const Dual& a, double b) { return {a.value * b, a.tangent * b}; }
SPM_INLINE void operator+=(Dual& a, const Dual& b) { a = a + b; }
SPM_INLINE void operator-=(Dual& a, const Dual& b) { a = a - b; }

SPM_INLINE double value_of(double x) { return x; }
SPM_INLINE double value_of(const Dual& x) { return x.value; }

SPM_INLINE double reciprocal(double x) { return 1.0 / x; }
SPM_INLINE Dual reciprocal(const Dual& x) {
    const double inverse = 1.0 / x.value;
    return {inverse, x.tangent * (-inverse * inverse)};
}

}  // namespace spm::response

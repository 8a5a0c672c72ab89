// Algebra on a handful of numbers, plain or dual.
#pragma once

#include <cmath>

#include "kernels/response/dual.hpp"

namespace spm::response {

template <class Number>
SPM_INLINE Number dot(const Number* a, const Number* b, Index size) {
    Number sum = 0.0;
    for (Index i = 0; i < size; ++i) sum += a[i] * b[i];
    return sum;
}

template <class Number>
SPM_INLINE Number power(Number base, Index exponent) {
    Number result = 1.0;
    for (; exponent > 0; exponent /= 2) {
        if (exponent % 2) result = result * base;
        base = base * base;
    }
    return result;
}

// Inverts a (size x size) in place by Gauss-Jordan elimination, and returns ln|a|; NaN unless it
// is positive definite.
template <class Number>
SPM_INLINE double invert(Number* a, Index size) {
    double logdet = 0.0;
    for (Index k = 0; k < size; ++k) {
        Number* row = a + k * size;
        if (!(value_of(row[k]) > 0.0)) return std::nan("");
        logdet += std::log(value_of(row[k]));
        const Number scale = reciprocal(row[k]);
        row[k] = 1.0;
        for (Index j = 0; j < size; ++j) row[j] = row[j] * scale;
        for (Index i = 0; i < size; ++i) {
            if (i == k) continue;
            const Number factor = a[i * size + k];
            a[i * size + k] = 0.0;
            for (Index j = 0; j < size; ++j) a[i * size + j] -= factor * row[j];
        }
    }
    return logdet;
}

}  // namespace spm::response

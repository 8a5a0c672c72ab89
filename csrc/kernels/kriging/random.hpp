// Random numbers that are the same with every standard library.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>

#include "kernels/common/views.hpp"

namespace spm::kriging {

class Random {
  public:
    explicit Random(std::uint64_t seed) : engine_(seed) {}

    // In (0, 1), without the ends.
    double uniform() {
        return (static_cast<double>(static_cast<Index>(engine_() >> 12)) + 0.5) * 0x1p-52;
    }
    double uniform(double low, double high) { return low + (high - low) * uniform(); }
    Index below(Index count) { return static_cast<Index>(engine_() % count); }
    double exponential() { return -std::log(uniform()); }

    // Marsaglia's polar method.
    double normal() {
        has_spare_ = !has_spare_;
        if (!has_spare_) return spare_;
        double x, y, radius;
        do {
            x = uniform(-1, 1);
            y = uniform(-1, 1);
            radius = x * x + y * y;
        } while (radius >= 1);
        const double stretch = std::sqrt(-2 * std::log(radius) / radius);
        spare_ = y * stretch;
        return x * stretch;
    }

    void add_normals(Index count, double sd, double* values) {
        for (Index i = 0; i < count; ++i) values[i] += sd * normal();
    }

  private:
    std::mt19937_64 engine_;
    double spare_ = 0;
    bool has_spare_ = false;
};

}  // namespace spm::kriging

// The small matrices of eight neighbourhoods side by side, one in each vector lane.
#pragma once

#include "kernels/potential/covariance.hpp"

namespace spm::potential {

constexpr int kLanes = 8;

struct alignas(64) Lanes {
    double at[kLanes];
    SPM_INLINE double& operator[](int lane) { return at[lane]; }
    SPM_INLINE double operator[](int lane) const { return at[lane]; }
};

#define SPM_EACH_LANE _Pragma("omp simd") for (int l = 0; l < kLanes; ++l)

// A neighbourhood is `size` points, the target last. Its V = L L', and `row`, the last row of L^-1,
// turns the points' values into the target's standardised kriging error. A missing neighbour is
// uncorrelated with the rest, and so gets no weight.
struct Neighborhoods {
    explicit Neighborhoods(Index width);

    // Targets first, first + 1, ...; lanes past the last target repeat it.
    void gather(const Points& points, const Points& targets, const Neighbors& neighbors,
                Index first);

    // The target's own variance is 1 + `extra`. False if V is singular in some lane.
    bool factor(double noise, const Correlation& correlation, double extra);

    // With V_k as in Factored, c_k = L^-1 V_k row. Then the slope of ln|V| is c_k[last], that of
    // `row` is -L^-T (c_k - c_k[last] e / 2), and the information that the target adds to its
    // neighbours' is c_j'c_k - c_j[last] c_k[last] / 2 (Guinness, 2021).
    void differentiate(double noise, int stretches);

    const Index size;
    std::vector<Lanes> x, y, z, present;
    std::vector<Lanes> apart, slope, root;  // packed lower triangles; root's diagonal is inverted
    std::vector<Lanes> row;
    std::array<std::vector<Lanes>, 2> stretch, row_slopes;
    std::array<std::vector<Lanes>, 4> c;
    Lanes information[4][4];  // the upper triangle
};

}  // namespace spm::potential

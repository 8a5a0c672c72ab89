#include "kernels/series/power_series.hpp"

#include <cmath>

#include "kernels/common/simd.hpp"

namespace spm {
namespace {

constexpr Index kRowsPerPiece = 8192, kMostPieces = 64;
// Iterates decay geometrically, and arithmetic on subnormal numbers is very slow.
constexpr float kNegligible = 1e-18f;

struct alignas(64) Lanes {
    float at[kProbes];
};

// What one piece of the rows adds to the sums by store and to the moments.
struct Piece {
    Index first_zone, last_zone;
    std::vector<Lanes> by_store;
    double moments[kProbes];
};

SPM_VECTORIZED void add_up(const Dependence& d, const float* x, Lanes* by_zone,
                           Piece& piece) noexcept {
    for (Index z = piece.first_zone; z < piece.last_zone; ++z) {
        for (Index row = d.zone_start[z]; row < d.zone_start[z + 1]; ++row) {
            Lanes& by_store = piece.by_store[d.store[row]];
#pragma omp simd
            for (Index p = 0; p < kProbes; ++p) {
                by_zone[z].at[p] += x[row * kProbes + p];
                by_store.at[p] += x[row * kProbes + p];
            }
        }
    }
}

SPM_INLINE Lanes weighted_sum(const Csr& weights, Index row, const Lanes* values) {
    Lanes sum{};
    for (Index entry = weights.start[row]; entry < weights.start[row + 1]; ++entry) {
        const float weight = static_cast<float>(weights.value[entry]);
        const Lanes& value = values[weights.column[entry]];
#pragma omp simd
        for (Index p = 0; p < kProbes; ++p) sum.at[p] += weight * value.at[p];
    }
    return sum;
}

// One product on a piece, which also leaves the sums that the next product needs.
SPM_VECTORIZED void multiply(const Dependence& d, const Lanes* by_zone, const Lanes* store_lag,
                             const float* probes, float* x, Lanes* next_by_zone,
                             Piece& piece) noexcept {
    std::fill(piece.by_store.begin(), piece.by_store.end(), Lanes{});
    Lanes* by_store = piece.by_store.data();
    double moments[kProbes] = {};
    for (Index z = piece.first_zone; z < piece.last_zone; ++z) {
        const Lanes zone_lag = weighted_sum(d.zone_weights, z, by_zone);
        const float own = static_cast<float>(d.own[z]);
        Lanes total{}, dot{};
        for (Index row = d.zone_start[z]; row < d.zone_start[z + 1]; ++row) {
            const Index store = d.store[row];
#pragma omp simd
            for (Index p = 0; p < kProbes; ++p) {
                float value = zone_lag.at[p] - own * x[row * kProbes + p] + store_lag[store].at[p];
                value = std::fabs(value) < kNegligible ? 0.0f : value;
                x[row * kProbes + p] = value;
                total.at[p] += value;
                by_store[store].at[p] += value;
                dot.at[p] += probes[row * kProbes + p] * value;
            }
        }
        next_by_zone[z] = total;
#pragma omp simd
        for (Index p = 0; p < kProbes; ++p) moments[p] += dot.at[p];
    }
    std::copy_n(moments, kProbes, piece.moments);
}

}  // namespace

void power_moments(Context& context, const Dependence& d, const float* probes, float* x,
                   Index terms, double* moments) {
    const Index zones = d.zone_weights.rows, stores = d.store_weights.rows;
    const Index rows = d.zone_start[zones];
    const Index count = std::clamp<Index>(rows / kRowsPerPiece, 1, kMostPieces);
    std::vector<Piece> pieces(count);
    for (Index i = 0; i < count; ++i) {
        auto zone_at = [&](Index share) {
            const Index* start = d.zone_start;
            return std::lower_bound(start, start + zones, rows * share / count) - start;
        };
        pieces[i] = {zone_at(i), zone_at(i + 1), std::vector<Lanes>(stores), {}};
    }
    std::vector<Lanes> by_zone(zones), next_by_zone(zones), by_store(stores), store_lag(stores);
    context.parallel_for(count, [&](Index i, int) { add_up(d, x, by_zone.data(), pieces[i]); });

    for (Index k = 0; k < terms; ++k) {
        std::fill(by_store.begin(), by_store.end(), Lanes{});
        for (const Piece& piece : pieces) {
            for (Index s = 0; s < stores; ++s) {
                for (Index p = 0; p < kProbes; ++p) by_store[s].at[p] += piece.by_store[s].at[p];
            }
        }
        for (Index s = 0; s < stores; ++s) {
            store_lag[s] = weighted_sum(d.store_weights, s, by_store.data());
        }
        context.parallel_for(count, [&](Index i, int) {
            multiply(d, by_zone.data(), store_lag.data(), probes, x, next_by_zone.data(),
                     pieces[i]);
        });
        by_zone.swap(next_by_zone);

        double* moment = moments + k * kProbes;
        std::fill_n(moment, kProbes, 0.0);
        for (const Piece& piece : pieces) {
            for (Index p = 0; p < kProbes; ++p) moment[p] += piece.moments[p];
        }
    }
}

}  // namespace spm

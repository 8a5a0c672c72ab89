#include "kernels/panel/logdets.hpp"

#include <cmath>
#include <numeric>

#include "kernels/common/simd.hpp"

namespace spm {
namespace {

constexpr Index kLanes = 8;
// Pivots multiplied before a logarithm is taken: few enough not to overflow.
constexpr Index kPivotsPerLog = 16;

struct alignas(64) Lanes {
    double lane[kLanes];
};
using Word = std::uint64_t;

SPM_INLINE Index lowest_bit(Word word) {
#if defined(__GNUC__)
    return __builtin_ctzll(word);
#else
    Index bit = 0;
    while (!(word >> bit & 1)) ++bit;
    return bit;
#endif
}

// U of B = LU, a row at a time. The determinant does not need L, so it is not kept.
struct Elimination {
    std::vector<Index> order, place;
    std::vector<Lanes> row;     // the row being reduced, zero between rows
    std::vector<Word> pattern;  // its non-zeros, a bit each
    std::vector<Index> start, column;
    std::vector<Lanes> value;  // U right of the diagonal, each row over its pivot
};

// Reduces row i, appends it to U, which has room for it, and multiplies `product` by its pivot.
SPM_VECTORIZED void eliminate(Elimination& state, const Csr& weights, Index first, Index i,
                              const Lanes& lambda, Lanes& product) {
    Lanes *row = state.row.data(), *value = state.value.data();
    Word* pattern = state.pattern.data();
    Index *start = state.start.data(), *column = state.column.data();
    const Index source = first + state.order[i], words = static_cast<Index>(state.pattern.size());

    for (Index l = 0; l < kLanes; ++l) row[i].lane[l] = 1.0;
    pattern[i >> 6] |= Word{1} << (i & 63);
    for (Index p = weights.start[source]; p < weights.start[source + 1]; ++p) {
        const Index j = state.place[weights.column[p] - first];
        const double weight = weights.value[p];
        pattern[j >> 6] |= Word{1} << (j & 63);
#pragma omp simd
        for (Index l = 0; l < kLanes; ++l) row[j].lane[l] -= lambda.lane[l] * weight;
    }

    Lanes reciprocal{};
    Index next = start[i];
    for (Index word = 0; word < words; ++word) {
        while (pattern[word]) {
            const Index k = 64 * word + lowest_bit(pattern[word]);
            pattern[word] &= pattern[word] - 1;
            const Lanes entry = row[k];
            row[k] = Lanes{};
            if (k < i) {
                for (Index p = start[k], end = start[k + 1]; p < end; ++p) {
                    const Index j = column[p];
                    pattern[j >> 6] |= Word{1} << (j & 63);
#pragma omp simd
                    for (Index l = 0; l < kLanes; ++l) {
                        row[j].lane[l] -= entry.lane[l] * value[p].lane[l];
                    }
                }
            } else if (k == i) {
#pragma omp simd
                for (Index l = 0; l < kLanes; ++l) {
                    product.lane[l] *= entry.lane[l];
                    reciprocal.lane[l] = 1.0 / entry.lane[l];
                }
            } else {
#pragma omp simd
                for (Index l = 0; l < kLanes; ++l) {
                    value[next].lane[l] = entry.lane[l] * reciprocal.lane[l];
                }
                column[next++] = k;
            }
        }
    }
    start[i + 1] = next;
}

void order_rows(Elimination& state, const Index* rank, Index size) {
    state.order.resize(size);
    state.place.resize(size);
    std::iota(state.order.begin(), state.order.end(), Index{0});
    std::sort(state.order.begin(), state.order.end(),
              [&](Index a, Index b) { return rank[a] < rank[b]; });
    for (Index i = 0; i < size; ++i) state.place[state.order[i]] = i;
    state.row.resize(size);
    state.pattern.resize((size + 63) / 64);
    state.start.assign(size + 1, 0);
}

Lanes logdet(Context& context, Elimination& state, const Csr& weights, Index first, Index size,
             const Lanes& lambda) {
    Lanes sum{}, product;
    for (Index begin = 0; begin < size; begin += kPivotsPerLog) {
        if (begin % 512 == 0) context.checkpoint();
        std::fill_n(product.lane, kLanes, 1.0);
        for (Index i = begin; i < std::min(size, begin + kPivotsPerLog); ++i) {
            const Index room = state.start[i] + size;
            if (static_cast<Index>(state.value.size()) < room) {
                state.value.resize(room + room / 2);
                state.column.resize(room + room / 2);
            }
            eliminate(state, weights, first, i, lambda, product);
        }
        for (Index l = 0; l < kLanes; ++l) sum.lane[l] += std::log(std::abs(product.lane[l]));
    }
    return sum;
}

}  // namespace

void area_logdets(Context& context, const Areas& areas, const Index* rank, const double* lambdas,
                  Index count, double* out) {
    std::vector<Elimination> states(std::min<Index>(context.threads, areas.count));
    const bool threads_pay = areas.weights.rows > 2000;
    const Index grain = threads_pay ? 1 : std::max<Index>(areas.count, 1);
    context.parallel_ranges(areas.count, grain, [&](Index begin, Index end, int worker) {
        for (Index a = begin; a < end; ++a) {
            const Index first = areas.start[a], size = areas.start[a + 1] - first;
            order_rows(states[worker], rank + first, size);
            for (Index done = 0; done < count; done += kLanes) {
                const Index lanes = std::min(kLanes, count - done);
                Lanes lambda{};
                std::copy_n(lambdas + done, lanes, lambda.lane);
                const Lanes sum =
                    logdet(context, states[worker], areas.weights, first, size, lambda);
                std::copy_n(sum.lane, lanes, out + a * count + done);
            }
        }
    });
}

}  // namespace spm

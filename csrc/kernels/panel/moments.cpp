#include "kernels/panel/moments.hpp"

#include "kernels/common/simd.hpp"

namespace spm {
namespace {

// The blocks are summed in this many pieces, whatever the number of threads.
constexpr Index kPieces = 16;
// Rows in one BLAS call.
constexpr Index kRows = 4096;

struct Scratch {
    std::vector<double> storage, gram;
    std::vector<Index> slot;  // a cell's place among the unseen ones, or -1
};

SPM_INLINE void add_scaled(Index size, double weight, const double* source, double* target) {
    for (Index c = 0; c < size; ++c) target[c] += weight * source[c];
}

Index blocks_per_piece(const Blocks& blocks) {
    const Index pieces = std::clamp<Index>(blocks.cells() / kRows, 1, kPieces);
    return std::max<Index>((blocks.count + pieces - 1) / pieces, 1);
}

void group_means(const Index* group, const Index* seen, Matrix<const double> z,
                 Matrix<double> means) {
    std::fill_n(means.data, means.rows * means.columns, 0.0);
    std::vector<Index> counts(means.rows);
    for (Index row = 0; row < z.rows; ++row) {
        add_scaled(z.columns, 1.0, z[row], means[group[seen[row]]]);
        ++counts[group[seen[row]]];
    }
    for (Index g = 0; g < means.rows; ++g) {
        for (Index c = 0; c < z.columns; ++c) means[g][c] /= std::max<Index>(counts[g], 1);
    }
}

}  // namespace

void centred_moments(Context& context, const Blocks& blocks, const Index* group, Index groups,
                     const Index* seen, Matrix<const double> z, const Moments& out) {
    const Index k = z.columns, q = k + 1, width = 2 * q;
    const Matrix<double> means{out.means, groups, k};
    const Matrix<double> unseen{out.unseen, blocks.cells() - z.rows, width};
    group_means(group, seen, z, means);
    std::fill_n(unseen.data, unseen.rows * width, 0.0);

    const Index grain = blocks_per_piece(blocks);
    std::vector<std::vector<double>> totals((blocks.count + grain - 1) / grain);
    std::vector<Scratch> scratch(std::min<Index>(context.threads, kPieces));
    context.parallel_ranges(blocks.count, grain, [&](Index begin, Index end, int worker) {
        std::vector<double>& total = totals[begin / grain];
        total.resize(width * width);
        std::vector<double>&storage = scratch[worker].storage, &gram = scratch[worker].gram;
        std::vector<Index>& slot = scratch[worker].slot;
        Index row = std::lower_bound(seen, seen + z.rows, blocks.start[begin]) - seen;
        for (Index b = begin; b < end; ++b) {
            context.checkpoint();
            const Index first = blocks.start[b], size = blocks.start[b + 1] - first;
            const Index first_row = row;
            storage.assign(size * width, 0.0);
            slot.resize(size);
            const Matrix<double> v{storage.data(), size, width};
            for (Index i = 0; i < size; ++i) {
                v[i][0] = 1.0;
                slot[i] = row < z.rows && seen[row] == first + i ? -1 : first + i - row;
                if (slot[i] >= 0) continue;
                for (Index c = 0; c < k; ++c) v[i][c + 1] = z[row][c] - means[group[first + i]][c];
                ++row;
            }
            blocks.each_link(b,
                             [&](Index i, Index j, double w) { add_scaled(q, w, v[j], v[i] + q); });
            if (row - first_row < size) {
                blocks.each_link(b, [&](Index i, Index j, double w) {
                    if (slot[j] >= 0) add_scaled(width, w, v[i], unseen[slot[j]]);
                    if (slot[i] >= 0) add_scaled(q, w, v[j], unseen[slot[i]]);
                });
            }

            gram.assign(width * width, 0.0);
            for (Index i = 0; i < size; i += kRows) {
                context.blas.syrk('N', width, std::min(kRows, size - i), 1.0, v[i], width, 1.0,
                                  gram.data(), width);
            }
            add_scaled(width * width, 1.0, gram.data(), total.data());
            double* sums = out.sums + b * 2 * width;
            for (Index c = 0; c < width; ++c) {
                sums[c] = gram[c];
                sums[width + c] = gram[std::min(c, q) * width + std::max(c, q)];
            }
        }
    });

    for (Index i = 0; i < width; ++i) {
        for (Index j = i; j < width; ++j) {
            double sum = 0.0;
            for (const std::vector<double>& total : totals) sum += total[i * width + j];
            out.gram[i * width + j] = out.gram[j * width + i] = sum;
        }
    }
}

void filter_cells(Context& context, const Blocks& blocks, double lambda, bool transpose,
                  Matrix<const double> z, Matrix<double> out) {
    context.parallel_ranges(
        blocks.count, blocks_per_piece(blocks), [&](Index begin, Index end, int) {
            for (Index b = begin; b < end; ++b) {
                context.checkpoint();
                const Index first = blocks.start[b];
                std::copy(z[first], z[blocks.start[b + 1]], out[first]);
                blocks.each_link(b, [&](Index i, Index j, double w) {
                    if (transpose) std::swap(i, j);
                    add_scaled(z.columns, -lambda * w, z[first + j], out[first + i]);
                });
            }
        });
}

}  // namespace spm

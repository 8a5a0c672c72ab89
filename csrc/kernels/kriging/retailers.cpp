#include "kernels/kriging/retailers.hpp"

#include <cstring>
#include <numeric>

#include "kernels/common/simd.hpp"
#include "kernels/kriging/cholesky.hpp"

namespace spm::kriging {
namespace {

constexpr Index kBlock = 512;

#ifdef __GNUC__
using Eight = double __attribute__((vector_size(64)));
using Four = double __attribute__((vector_size(32)));
using Two = double __attribute__((vector_size(16)));
#endif

// Adds one row of a sparse product from column `from` on, `count` registers at a time for as long
// as they fit. Returns the first column that is left.
template <class Register, int count>
SPM_INLINE Index add_row(const Csr& matrix, Index row, double factor, const double* in, Index from,
                         Index columns, double* out) {
    constexpr Index lanes = sizeof(Register) / sizeof(double);
    for (; from + count * lanes <= columns; from += count * lanes) {
        Register sum[count] = {}, part;
        for (Index p = matrix.start[row]; p < matrix.start[row + 1]; ++p) {
            const double* source = in + matrix.column[p] * columns + from;
            for (int c = 0; c < count; ++c) {
                std::memcpy(&part, source + c * lanes, sizeof part);
                sum[c] += matrix.value[p] * part;
            }
        }
        for (int c = 0; c < count; ++c) {
            std::memcpy(&part, out + from + c * lanes, sizeof part);
            part += factor * sum[c];
            std::memcpy(out + from + c * lanes, &part, sizeof part);
        }
    }
    return from;
}

SPM_VECTORIZED void add_product(const Csr& matrix, double factor, const double* in, Index columns,
                                double* out, Index lead) {
    for (Index row = 0; row < matrix.rows; ++row, out += lead) {
        Index from = 0;
#ifdef __GNUC__
        from = add_row<Eight, 3>(matrix, row, factor, in, from, columns, out);
        from = add_row<Eight, 1>(matrix, row, factor, in, from, columns, out);
        from = add_row<Four, 1>(matrix, row, factor, in, from, columns, out);
        from = add_row<Two, 1>(matrix, row, factor, in, from, columns, out);
#endif
        add_row<double, 1>(matrix, row, factor, in, from, columns, out);
    }
}

}  // namespace

RetailerShares::RetailerShares(const Blas& blas, const Csr& shares, const double* influence)
    : markets_(shares.rows), count_(shares.columns) {
    const Index k = count_, entries = shares.start[markets_];
    by_market_ = {{shares.start, shares.start + markets_ + 1},
                  {shares.column, shares.column + entries},
                  {shares.value, shares.value + entries}};
    auto row_of = [&](Index market, Index p) { return market / kBlock * k + shares.column[p]; };
    by_retailer_ = {std::vector<Index>((markets_ + kBlock - 1) / kBlock * k + 1),
                    std::vector<Index>(entries), Vector(entries)};
    for (Index i = 0; i < markets_; ++i) {
        for (Index p = shares.start[i]; p < shares.start[i + 1]; ++p) {
            ++by_retailer_.start[row_of(i, p) + 1];
        }
    }
    std::vector<Index>& start = by_retailer_.start;
    std::partial_sum(start.begin(), start.end(), start.begin());
    std::vector<Index> next = start;
    for (Index i = 0; i < markets_; ++i) {
        for (Index p = shares.start[i]; p < shares.start[i + 1]; ++p) {
            const Index place = next[row_of(i, p)]++;
            by_retailer_.column[place] = i;
            by_retailer_.value[place] = shares.value[p];
        }
    }

    rivalry_.resize(k * k);
    square_.resize(k * k);
    overlap_.resize(k * k);
    blas.syrk('N', k, k, 1, influence, k, 0, square_.data(), k);
    add_overlap(1, Vector(markets_, 1.0).data(), overlap_.data(), k);
    for (Index a = 0; a < k; ++a) {
        for (Index b = a; b < k; ++b) {
            rivalry_[a * k + b] = influence[a * k + b] + influence[b * k + a];
            overlap_[b * k + a] = overlap_[a * k + b];
        }
    }
}

void RetailerShares::gather(double factor, const double* in, Index columns, double* out,
                            Index lead) const {
    const Rows& rows = by_retailer_;
    for (Index block = 0; block * kBlock < markets_; ++block) {
        const Csr part{count_, markets_, rows.start.data() + block * count_, rows.column.data(),
                       rows.value.data()};
        add_product(part, factor, in, columns, out, lead);
    }
}

void RetailerShares::spread(double factor, const double* in, Index columns, double* out) const {
    const Rows& rows = by_market_;
    const Csr whole{markets_, count_, rows.start.data(), rows.column.data(), rows.value.data()};
    add_product(whole, factor, in, columns, out, columns);
}

void RetailerShares::add_precision(double interaction, double* matrix, Index lead) const {
    for (Index j = 0; j < count_; ++j) {
        double* column = matrix + j * lead + j;
        column[0] += 1;
        add_scaled(count_ - j, -interaction, &rivalry_[j * count_ + j], column);
        add_scaled(count_ - j, interaction * interaction, &square_[j * count_ + j], column);
    }
}

void RetailerShares::add_overlap(double factor, const double* weights, double* matrix,
                                 Index lead) const {
    const Index* retailer = by_market_.column.data();
    const double* share = by_market_.value.data();
    for (Index i = 0; i < markets_; ++i) {
        for (Index p = by_market_.start[i], end = by_market_.start[i + 1]; p < end; ++p) {
            double* column = matrix + retailer[p] * lead;
            const double weight = factor * weights[i] * share[p];
            for (Index q = p; q < end; ++q) column[retailer[q]] += weight * share[q];
        }
    }
}

void RetailerShares::add_overlap(double factor, double* matrix, Index lead) const {
    for (Index j = 0; j < count_; ++j) {
        add_scaled(count_, factor, &overlap_[j * count_], matrix + j * lead);
    }
}

}  // namespace spm::kriging

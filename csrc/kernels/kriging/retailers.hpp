// The retailers as the low-rank path needs them: the sparse shares H (K x N), and products of W.
// Blocks of vectors are row-major.
#pragma once

#include <vector>

#include "kernels/common/blas.hpp"

namespace spm::kriging {

class RetailerShares {
  public:
    RetailerShares() = default;
    // `shares` is H', its indices rising in each row; `influence` is W, row-major.
    RetailerShares(const Blas& blas, const Csr& shares, const double* influence);

    Index count() const { return count_; }

    // out (K x columns, its rows `lead` apart) += factor H in.
    void gather(double factor, const double* in, Index columns, double* out, Index lead) const;
    // out (N x columns) += factor H' in.
    void spread(double factor, const double* in, Index columns, double* out) const;

    // These add to the lower triangle of a column-major K x K matrix.
    // B'B, for B = I - interaction W:
    void add_precision(double interaction, double* matrix, Index lead) const;
    // factor H diag(weights) H':
    void add_overlap(double factor, const double* weights, double* matrix, Index lead) const;
    // factor H H', to both triangles:
    void add_overlap(double factor, double* matrix, Index lead) const;

  private:
    struct Rows {
        std::vector<Index> start, column;
        std::vector<double> value;
    };

    Index markets_ = 0, count_ = 0;
    Rows by_market_;
    Rows by_retailer_;  // K rows for each block of markets, so that a block stays in cache
    std::vector<double> rivalry_, square_, overlap_;  // W + W', W'W and H H'
};

}  // namespace spm::kriging

// A symmetric matrix with rows below it, factored together: [A; B] becomes [L; B L^-T].
#pragma once

#include "kernels/common/blas.hpp"
#include "kernels/kriging/problem.hpp"

namespace spm::kriging {

double dot(Index count, const double* a, const double* b);

// y += factor x.
void add_scaled(Index count, double factor, const double* x, double* y);

class Cholesky {
  public:
    explicit Cholesky(const Blas& blas) : blas_(blas) {}

    // Makes room for A (size x size) and B (border x size). The caller fills A's lower triangle
    // and B; column j starts at (*this)[j].
    void shape(Index size, Index border = 0);
    double* operator[](Index column) { return values_.data() + offset_ + column * lead_; }
    const double* operator[](Index column) const {
        return values_.data() + offset_ + column * lead_;
    }
    Index lead() const { return lead_; }

    // Shapes, and takes A's lower triangle from a column-major matrix.
    void assign(Index size, const double* matrix, Index lead, Index border = 0);

    // False when A is not positive definite.
    [[nodiscard]] bool factor();
    void factor_or_throw();

    // The rest need the factor.
    double logdet() const;
    // Each row of `rows` (size x count, row-major) is an element: rows = L^-1 rows, or L^-T rows.
    void forward(double* rows, Index count = 1) const;
    void backward(double* rows, Index count = 1) const;
    // Both triangles of A^-1, size x size.
    void invert(double* out) const;

  private:
    const Blas& blas_;
    Index size_ = 0, border_ = 0, lead_ = 0, offset_ = 0;
    Vector values_;
};

}  // namespace spm::kriging

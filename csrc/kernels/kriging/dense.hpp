// A field's covariance as an N x N matrix.
#pragma once

#include <array>
#include <cmath>

#include "kernels/kriging/cholesky.hpp"

namespace spm::kriging {

class DenseCovariance {
  public:
    DenseCovariance(const Blas& blas, const Space& space) : blas_(blas), space_(space) {}

    // Adds Lambda(theta) to the lower triangle of `matrix`.
    void add(const Theta& theta, Cholesky& matrix);

  private:
    // The retailer covariance's lower triangle, by columns.
    struct Entry {
        double interaction = std::nan("");
        Vector packed;
    };

    const Vector& retailers_at(double interaction);
    void add_retailers(const Theta& theta, Cholesky& matrix);
    void add_distance(const Theta& theta, Cholesky& matrix);

    const Blas& blas_;
    const Space& space_;
    Vector features_;
    // The latest first. A sweep comes back to its current values several times.
    std::array<Entry, 6> recent_;
};

}  // namespace spm::kriging

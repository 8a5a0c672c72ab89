// A field's covariance as an N x N matrix.
#pragma once

#include "kernels/kriging/cholesky.hpp"

namespace spm::kriging {

class DenseCovariance {
  public:
    DenseCovariance(const Blas& blas, const Space& space) : blas_(blas), space_(space) {}

    // Adds Lambda(theta) to the lower triangle of `matrix`.
    void add(const Theta& theta, Cholesky& matrix);

  private:
    void add_retailers(const Theta& theta, Cholesky& matrix);
    void add_distance(const Theta& theta, Cholesky& matrix);

    const Blas& blas_;
    const Space& space_;
    Vector packed_, features_;
};

}  // namespace spm::kriging

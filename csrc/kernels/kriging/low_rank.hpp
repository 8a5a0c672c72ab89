// Covariances that are diagonal plus low rank, at a cost linear in the number of markets.
// Blocks of vectors are row-major: N x count, or rank x count.
#pragma once

#include "kernels/kriging/cholesky.hpp"
#include "kernels/kriging/random.hpp"

namespace spm::kriging {

// Lambda = nugget I + G Omega^-1 G', with G = [sigma_retailer H', Bessel features] and
// Omega = diag(B'B, I) for B = I - interaction W.
class Factors {
  public:
    Factors(const Blas& blas, const Space& space) : blas_(blas), space_(space), root_(blas) {}

    void set(const Theta& theta);
    Index rank() const { return retailers_ + waves_; }
    double nugget() const { return theta_[kIndependent] * theta_[kIndependent]; }

    // out = G' in.
    void project(const double* in, Index count, double* out) const;
    // out += factor G in.
    void expand(const double* in, Index count, double factor, double* out) const;
    // out = Lambda in, for one vector.
    void multiply(const double* in, double* out) const;
    // Adds `count` independent draws from N(0, Lambda) to out.
    void add_draws(Random& random, Index count, double* out) const;

  private:
    friend class Woodbury;

    const Blas& blas_;
    const Space& space_;
    Theta theta_{};
    Index retailers_ = 0, waves_ = 0;
    Vector features_;  // N x waves
    Cholesky root_;    // of B'B
};

// Sigma = diag(noise) + the sum of some fields' covariances. With D its diagonal part and G the
// fields' factors side by side, Sigma^-1 = D^-1 - D^-1 G M^-1 G' D^-1 for M = Omega + G' D^-1 G.
class Woodbury {
  public:
    explicit Woodbury(const Blas& blas) : blas_(blas), core_(blas) {}

    // Only a single field may have `noise`. The fields must stay as they are while this is in use.
    [[nodiscard]] bool factor(std::vector<const Factors*> fields, const double* noise = nullptr);
    void factor_or_throw(std::vector<const Factors*> fields, const double* noise = nullptr);

    double logdet() const { return logdet_; }
    // out = Sigma^-1 in; they may not overlap.
    void solve(const double* in, Index count, double* out);
    // tr(in' Sigma^-1 in).
    double trace(const double* in, Index count);
    // out (count x count) = in' Sigma^-1 in.
    void gram(const double* in, Index count, double* out);
    // Adds to out a draw of the low-rank part of each column of `in` ~ N(0, Sigma), given `in`.
    void add_structure(Random& random, const double* in, Index count, double* out);

  private:
    void add_cross(const Factors& rows, const Factors& columns, double* block);
    // Sets latent_ = L^-1 G' D^-1 in, for M = L L'. Returns D^-1 in but for the factor `pending`,
    // which saves a pass when D is a multiple of I.
    const double* reduce(const double* in, Index count);
    double pending() const { return uniform_ ? weight_[0] : 1; }
    // out += factor G L^-T latent_.
    void restore(Index count, double factor, double* out);

    const Blas& blas_;
    std::vector<const Factors*> fields_;
    Index markets_ = 0, rank_ = 0;
    Vector weight_, scaled_, latent_;  // weight_ is D^-1
    bool uniform_ = true;
    Cholesky core_;
    double logdet_ = 0;
};

}  // namespace spm::kriging

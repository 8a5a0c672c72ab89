// The sweep with N x N matrices. The data's precision for the fields k and l is
// Lambda^-1 o (X_k Psi^-1 X_l'), identity C1 of Bronnenberg and Sismeiro (2002).
#include <cmath>
#include <limits>

#include "kernels/kriging/chain.hpp"
#include "kernels/kriging/dense.hpp"

namespace spm::kriging {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

class DenseChain final : public Chain {
  public:
    DenseChain(Context& context, const Space& space, const Equation& equation, const Plan& plan,
               std::uint64_t seed)
        : Chain(context, equation, plan, seed),
          size_(coefficients_.size()),
          covariance_(blas_, space),
          matrix_(blas_),
          shock_root_(blas_),
          shock_precision_(n_ * n_),
          field_precisions_(eq_.fields, Vector(n_ * n_)) {}

  private:
    void sweep(bool with_priors) override {
        if (eq_.fields > 0) {
            gather_information();
            for (Index k = 0; with_priors && k < eq_.fields; ++k) update_field(k);
            draw_coefficients();
        }
        update_shocks();
        if (gappy_.empty()) return;
        if (eq_.fields == 0) draw_levels();
        draw_gappy_markets();
        draw_gappy_periods();
        for (Index i : gappy_) complete(i);
    }

    double shock_likelihood(const Theta& theta, const double* innovations, Index count) override {
        matrix_.shape(n_, periods_);
        covariance_.add(theta, matrix_);
        for (Index i = 0; i < n_; ++i) {
            std::copy_n(innovations + i * periods_, periods_, matrix_[i] + n_);
        }
        if (!matrix_.factor()) return -kInfinity;
        double sum = count * matrix_.logdet();
        for (Index i = 0; i < n_; ++i) sum += dot(periods_, matrix_[i] + n_, matrix_[i] + n_);
        return -sum / 2;
    }

    void invert_covariance(const Theta& theta, Cholesky& root, Vector& precision) {
        root.shape(n_);
        covariance_.add(theta, root);
        root.factor_or_throw();
        root.invert(precision.data());
    }

    void set_shocks() override {
        invert_covariance(shocks_.theta(), shock_root_, shock_precision_);
    }

    void weigh(const double* in, double* out) override {
        blas_.gemm('N', 'N', periods_, n_, n_, 1, in, periods_, shock_precision_.data(), n_, 0, out,
                   periods_);
    }

    // The likelihood of all coefficients is exp(score' b - b' information b / 2).
    void gather_information() {
        const Index columns = eq_.columns.size(), cells = eq_.cells(), local = local_ * n_;
        whitened_.resize((columns + 1) * cells);
        for (Index k = 0; k <= columns; ++k) {
            const double* series = k < columns ? eq_.columns[k] : response_.data();
            whiten(rho_, n_, periods_, series, &whitened_[k * cells]);
        }
        information_.resize(size_ * size_);
        score_.resize(size_);
        blas_.syrk('T', local, periods_, 1, whitened_.data(), periods_, 0, information_.data(),
                   size_);
        for (Index a = 0; a < local; ++a) {
            const double* weights = &shock_precision_[a % n_ * n_];
            for (Index block = a / n_ * n_; block < local; block += n_) {
                double* column = &information_[a * size_ + block];
                for (Index i = std::max<Index>(a - block, 0); i < n_; ++i) column[i] *= weights[i];
            }
            for (Index b = a + 1; b < local; ++b) {
                information_[b * size_ + a] = information_[a * size_ + b];
            }
        }
        for (Index k = local_; k <= columns; ++k) {
            weigh(&whitened_[k * cells], work_.data());
            double* out = k < columns ? &information_[(local + k - local_) * size_] : score_.data();
            for (Index a = 0; a < local; ++a) {
                out[a] = dot(periods_, &whitened_[a * periods_], &work_[a % n_ * periods_]);
                if (k < columns) information_[a * size_ + local + k - local_] = out[a];
            }
            for (Index c = 0; c < eq_.controls; ++c) {
                out[local + c] = dot(cells, &whitened_[(local_ + c) * cells], work_.data());
            }
        }
    }

    // theta_k and phi_k given the other coefficients, and then the field.
    void update_field(Index k) {
        const Index first = k * n_;
        const double* block = &information_[first * size_ + first];
        Vector score(n_), estimate(n_);
        double usual = 0;
        for (Index i = 0; i < n_; ++i) {
            const double* column = &information_[(first + i) * size_];
            const Index after = first + n_;
            score[i] = score_[first + i] - dot(first, column, coefficients_.data()) -
                       dot(size_ - after, column + after, coefficients_.data() + after);
            usual += column[first + i] / n_;
        }
        const double extra = kAuxiliary * usual;
        matrix_.assign(n_, block, size_);
        for (Index i = 0; i < n_; ++i) {
            matrix_[i][i] += extra;
            estimate[i] = score[i] + extra * field(k)[i] + std::sqrt(extra) * random_.normal();
        }
        matrix_.factor_or_throw();
        matrix_.forward(estimate.data());
        matrix_.backward(estimate.data());
        noise_.resize(n_ * n_);
        matrix_.invert(noise_.data());
        update_prior(k, estimate, [&](const Theta& theta, const Evidence& evidence, double* gram) {
            return evidence_gram(theta, evidence, gram);
        });

        invert_covariance(walkers_[k].theta(), matrix_, field_precisions_[k]);
        if (k + 1 == eq_.fields) return;  // the joint draw comes next
        matrix_.assign(n_, block, size_);
        add_field_prior(k, 0, score.data());
        draw_from_matrix(n_, score.data());
        std::copy(score.begin(), score.end(), field(k));
    }

    double evidence_gram(const Theta& theta, const Evidence& evidence, double* gram) {
        const Index columns = evidence.columns;
        matrix_.assign(n_, noise_.data(), n_, columns);
        covariance_.add(theta, matrix_);
        for (Index i = 0; i < n_; ++i) {
            for (Index c = 0; c < columns; ++c)
                matrix_[i][n_ + c] = evidence.values[i * columns + c];
        }
        if (!matrix_.factor()) return kInfinity;
        const double* solved = matrix_[0] + n_;
        blas_.gemm('N', 'T', columns, columns, n_, 1, solved, matrix_.lead(), solved,
                   matrix_.lead(), 0, gram, columns);
        return matrix_.logdet();
    }

    // Adds field k's prior to the precision in `matrix_` and to `score`, from row `first` on.
    void add_field_prior(Index k, Index first, double* score) {
        const Vector mean = field_mean(k);
        for (Index j = 0; j < n_; ++j) {
            const double* column = &field_precisions_[k][j * n_];
            add_scaled(n_ - j, 1, column + j, matrix_[first + j] + first + j);
            score[first + j] += dot(n_, column, mean.data());
        }
    }

    // Replaces `score` by a draw from N(P^-1 score, P^-1), for the P in `matrix_`.
    void draw_from_matrix(Index size, double* score) {
        matrix_.factor_or_throw();
        matrix_.forward(score);
        random_.add_normals(size, 1, score);
        matrix_.backward(score);
    }

    void draw_coefficients() {
        const Index local = local_ * n_;
        Vector score = score_;
        matrix_.assign(size_, information_.data(), size_);
        for (Index k = 0; k < eq_.fields; ++k) add_field_prior(k, k * n_, score.data());
        // gamma = mean + sd z, which also serves for sd = 0.
        for (Index c = 0; c < eq_.controls; ++c) {
            add_scaled(size_, -gamma_prior(c).mean, &information_[(local + c) * size_],
                       score.data());
        }
        for (Index a = local; a < size_; ++a) {
            const double sd = gamma_prior(a - local).sd;
            for (Index b = 0; b <= a; ++b) matrix_[b][a] *= sd;
            for (Index b = a; b < size_; ++b) matrix_[a][b] *= sd;
            matrix_[a][a] += 1;
            score[a] *= sd;
        }
        draw_from_matrix(size_, score.data());
        coefficients_ = score;
        for (Index c = 0; c < eq_.controls; ++c) {
            gamma()[c] = gamma_prior(c).mean + gamma_prior(c).sd * score[local + c];
        }
    }

    // Around their estimates, the levels have the covariance Lambda / (1' Psi^-1 1).
    void draw_levels() {
        Vector shift(n_);
        const double sd = 1 / std::sqrt(level_weight(rho_, periods_));
        for (Index j = 0; j < n_; ++j) {
            add_scaled(n_ - j, sd * random_.normal(), shock_root_[j] + j, &shift[j]);
        }
        shift_levels(shift);
    }

    // A market's coefficients and missing cells together, given all other markets. Drawn in turn,
    // they would hold each other in place where most cells are missing.
    void draw_gappy_markets() {
        GappedSeries series(rho_, periods_);
        std::vector<Vector> departures;
        for (Index k = 0; k < eq_.fields; ++k) {
            departures.push_back(field_mean(k));
            for (Index i = 0; i < n_; ++i) departures[k][i] = field(k)[i] - departures[k][i];
        }
        const Index width = local_ + 1;
        Vector own(periods_), gram(width * width), change(local_);
        std::vector<const double*> columns(width, own.data());
        for (Index i : gappy_) {
            // `own` is the part of the market's residuals that the others do not predict.
            const double precision = shock_precision_[i * n_ + i];
            const bool* observed = eq_.observed + i * periods_;
            double* residuals = &residuals_[i * periods_];
            blas_.gemv('N', periods_, n_, 1 / precision, residuals_.data(), periods_,
                       &shock_precision_[i * n_], 0, own.data());
            for (Index k = 0; k < local_; ++k) columns[k] = eq_.columns[k] + i * periods_;
            series.gram(observed, columns, gram.data());
            for (double& entry : gram) entry *= precision;
            matrix_.assign(local_, gram.data(), width);
            std::copy_n(&gram[local_ * width], local_, change.data());
            for (Index k = 0; k < eq_.fields; ++k) {
                const double* prior = &field_precisions_[k][i * n_];
                matrix_[k][k] += prior[i];
                change[k] -= dot(n_, prior, departures[k].data());
            }
            draw_from_matrix(local_, change.data());

            add_scaled(periods_, -1, own.data(), residuals);
            for (Index k = 0; k < local_; ++k) {
                field(k)[i] += change[k];
                if (eq_.fields > 0) departures[k][i] += change[k];
                add_scaled(periods_, -change[k], columns[k], own.data());
            }
            series.bridge(random_, observed, 1 / std::sqrt(precision), own.data());
            add_scaled(periods_, 1, own.data(), residuals);
        }
    }

    // A period's missing cells together: market by market, what they share would barely move.
    void draw_gappy_periods() {
        std::vector<Index> absent;
        Vector pull(n_), change;
        for (Index t = 0; t < periods_; ++t) {
            absent.clear();
            for (Index i : gappy_) {
                if (!eq_.observed[i * periods_ + t]) absent.push_back(i);
            }
            const Index count = absent.size();
            if (count < 2) continue;
            const double weight = period_weight(t);
            for (Index i = 0; i < n_; ++i) {
                pull[i] = neighbouring_periods(i, t) - weight * residuals_[i * periods_ + t];
            }
            matrix_.shape(count);
            change.resize(count);
            for (Index a = 0; a < count; ++a) {
                const double* column = &shock_precision_[absent[a] * n_];
                change[a] = dot(n_, column, pull.data());
                for (Index b = a; b < count; ++b) matrix_[a][b] = weight * column[absent[b]];
            }
            draw_from_matrix(count, change.data());
            for (Index a = 0; a < count; ++a) residuals_[absent[a] * periods_ + t] += change[a];
            context_.checkpoint();
        }
    }

    const Index size_;
    DenseCovariance covariance_;
    Cholesky matrix_, shock_root_;
    Vector shock_precision_;
    std::vector<Vector> field_precisions_;
    Vector whitened_, information_, score_, noise_;
};

}  // namespace

std::unique_ptr<Chain> dense_chain(Context& context, const Space& space, const Equation& equation,
                                   const Plan& plan, std::uint64_t seed) {
    return std::make_unique<DenseChain>(context, space, equation, plan, seed);
}

}  // namespace spm::kriging

// Vecchia's approximation: row i of L^-1 touches only point i and its neighbours.
#include "kernels/potential/neighborhoods.hpp"

namespace spm::potential {
namespace {

// Points in a piece of parallel work: fewer when each has a large neighbourhood.
Index grain(Index width) { return kLanes * (1 + 100000 / (width * width + 400)); }

// out[0, kWide) = a weighted sum of rows of `in`, which are `stride` apart.
template <int kWide>
SPM_INLINE void combine(const double* weights, const Index* neighbors, Index width, Index own,
                        const double* in, Index stride, double* out) {
    double sum[kWide];
    for (int k = 0; k < kWide; ++k) sum[k] = weights[width] * in[own * stride + k];
    for (Index j = 0; j < width; ++j) {
        const double* other = in + std::max<Index>(neighbors[j], 0) * stride;
#pragma omp simd
        for (int k = 0; k < kWide; ++k) sum[k] += weights[j] * other[k];
    }
    std::copy_n(sum, kWide, out);
}

// The columns in groups of kWide; the last group overlaps the one before it.
template <int kWide>
SPM_INLINE void combine_groups(const double* weights, const Index* neighbors, Index width,
                               Index own, const double* in, Index columns, double* out) {
    for (Index next = 0; next < columns; next += kWide) {
        const Index k = std::min(next, columns - kWide);
        combine<kWide>(weights, neighbors, width, own, in + k, columns, out + k);
    }
}

SPM_VECTORIZED void combine_rows(const double* weights, const Index* neighbors, Index width,
                                 Index own, const double* in, Index columns, double* out) {
    if (columns >= 16) return combine_groups<16>(weights, neighbors, width, own, in, columns, out);
    if (columns >= 4) return combine_groups<4>(weights, neighbors, width, own, in, columns, out);
    if (columns >= 2) return combine_groups<2>(weights, neighbors, width, own, in, columns, out);
    combine_groups<1>(weights, neighbors, width, own, in, columns, out);
}

class Vecchia final : public Covariance {
  public:
    Vecchia(Context& context, const Points& points, bool matern, const std::vector<Index>& order,
            const Neighbors& neighbors)
        : context_(context),
          points_(points),
          matern_(matern),
          order_(order),
          neighbors_(neighbors),
          n_(points.size),
          width_(neighbors.width),
          size_(width_ + 1),
          grain_(grain(width_)),
          rows_(n_ * size_) {}

    Factored factor(double noise, double range, Detail detail,
                    std::array<const double*, 2> stretch) override {
        const bool slopes = detail != Detail::kValue;
        for (Vector& part : row_slopes_) part.resize(slopes ? rows_.size() : part.size());
        std::vector<Factored> parts((n_ + grain_ - 1) / grain_);
        context_.parallel_ranges(n_, grain_, [&](Index begin, Index end, int) {
            parts[begin / grain_] = factor_piece(begin, end, noise, range, slopes, stretch);
        });
        Factored total;
        total.positive = true;
        for (const Factored& part : parts) {
            total.positive &= part.positive;
            total.logdet += part.logdet;
            for (int j = 0; j < 2; ++j) total.logdet_slopes[j] += part.logdet_slopes[j];
            for (int j = 0; j < 4; ++j) {
                for (int k = 0; k < 4; ++k) {
                    total.information[j][k] += part.information[std::min(j, k)][std::max(j, k)];
                }
            }
        }
        return total;
    }

    void whiten(const double* in, Index columns, double* out) override {
        context_.parallel_ranges(n_, 4096, [&](Index begin, Index end, int) {
            for (Index i = begin; i < end; ++i) {
                combine_rows(&rows_[i * size_], neighbors_[i], width_, i, in, columns,
                             out + i * columns);
            }
        });
    }

    void color(const double* in, double* out) override {
        for (const Index i : order_) {
            double sum = in[i];
            for (Index j = 0; j < width_ && neighbors_[i][j] >= 0; ++j) {
                sum -= rows_[i * size_ + j] * out[neighbors_[i][j]];
            }
            out[i] = sum / rows_[i * size_ + width_];
        }
    }

    Pair quadratic_slopes(const double* r) override {
        std::vector<Pair> parts((n_ + 4095) / 4096);
        context_.parallel_ranges(n_, 4096, [&](Index begin, Index end, int) {
            Pair sums{};
            for (Index i = begin; i < end; ++i) {
                double white = 0, by_noise = 0, by_range = 0;
                for (Index j = 0; j < size_; ++j) {
                    const double value = r[member(i, j)];
                    white += rows_[i * size_ + j] * value;
                    by_noise += row_slopes_[0][i * size_ + j] * value;
                    by_range += row_slopes_[1][i * size_ + j] * value;
                }
                sums[0] += 2 * white * by_noise, sums[1] += 2 * white * by_range;
            }
            parts[begin / 4096] = sums;
        });
        Pair total{};
        for (const Pair& part : parts) total[0] += part[0], total[1] += part[1];
        return total;
    }

  private:
    // Point j of i's neighbourhood. A missing one has no weight, so any point can stand for it.
    Index member(Index i, Index j) const {
        return j < width_ ? std::max<Index>(neighbors_[i][j], 0) : i;
    }

    Factored factor_piece(Index begin, Index end, double noise, double range, bool slopes,
                          std::array<const double*, 2> stretch) {
        const Correlation correlation(range, matern_);
        const int stretches = stretch[1] ? 2 : stretch[0] ? 1 : 0;
        Neighborhoods hood(width_);
        Factored sums;
        for (Index first = begin; first < end; first += kLanes) {
            const int lanes = static_cast<int>(std::min<Index>(kLanes, end - first));
            hood.gather(points_, points_, neighbors_, first);
            if (!hood.factor(noise, correlation, 0.0)) return sums;
            double product = 1;
            for (int l = 0; l < lanes; ++l) product *= hood.row[width_][l];
            sums.logdet -= 2 * std::log(product);
            store(hood.row, first, lanes, rows_);
            if (!slopes) continue;
            for (int k = 0; k < stretches; ++k) {
                for (int l = 0; stretch[k] && l < lanes; ++l) {
                    for (Index j = 0; j < size_; ++j) {
                        hood.stretch[k][j][l] = stretch[k][member(first + l, j)];
                    }
                }
            }
            hood.differentiate(noise, stretches);
            for (int k = 0; k < 2; ++k) store(hood.row_slopes[k], first, lanes, row_slopes_[k]);
            for (int l = 0; l < lanes; ++l) {
                for (int j = 0; j < 2; ++j) sums.logdet_slopes[j] += hood.c[j][width_][l];
                for (int j = 0; j < 2 + stretches; ++j) {
                    for (int k = j; k < 2 + stretches; ++k) {
                        sums.information[j][k] += hood.information[j][k][l];
                    }
                }
            }
        }
        sums.positive = true;
        return sums;
    }

    void store(const std::vector<Lanes>& from, Index first, int lanes, Vector& to) const {
        for (int l = 0; l < lanes; ++l) {
            for (Index j = 0; j < size_; ++j) to[(first + l) * size_ + j] = from[j][l];
        }
    }

    Context& context_;
    const Points& points_;
    const bool matern_;
    const std::vector<Index>& order_;
    const Neighbors& neighbors_;
    const Index n_, width_, size_, grain_;
    Vector rows_;  // n x size: the entries of L^-1, the diagonal last
    std::array<Vector, 2> row_slopes_;
};

}  // namespace

std::unique_ptr<Covariance> vecchia_covariance(Context& context, const Points& points, bool matern,
                                               const std::vector<Index>& order,
                                               const Neighbors& neighbors) {
    return std::make_unique<Vecchia>(context, points, matern, order, neighbors);
}

bool local_kriging(Context& context, const Points& points, const Points& targets,
                   const Neighbors& neighbors, double noise, const Correlation& correlation,
                   double* weights, double* variance) {
    const Index width = neighbors.width;
    // Extra variance at the target changes no weight, and keeps a target on an outlet regular.
    constexpr double kExtra = 1.0;
    std::atomic<bool> positive{true};
    context.parallel_ranges(targets.size, grain(width), [&](Index begin, Index end, int) {
        Neighborhoods hood(width);
        for (Index first = begin; first < end; first += kLanes) {
            hood.gather(points, targets, neighbors, first);
            if (!hood.factor(noise, correlation, kExtra)) positive = false;
            for (int l = 0; l < std::min<Index>(kLanes, end - first); ++l) {
                const double sd = 1 / hood.row[width][l];
                variance[first + l] = std::max(sd * sd - kExtra - noise, 0.0);
                for (Index j = 0; j < width; ++j) {
                    weights[(first + l) * width + j] = -hood.row[j][l] * sd;
                }
            }
        }
    });
    return positive;
}

}  // namespace spm::potential

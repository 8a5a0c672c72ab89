#include "kernels/potential/competition.hpp"

namespace spm::potential {
namespace {

constexpr double kBinsPerLog = 8 / 0.6931471805599453;
// A group of sources stands at its centre when its diagonal is under this share of its distance.
constexpr double kOpening = 0.5;

template <bool kPlain>
SPM_INLINE void add_terms(const Points& targets, Index first, const Points& sources, Index begin,
                          Index end, const Decay decay, BlockSums& out) {
    const double *x = &targets.x[first], *y = &targets.y[first], *z = &targets.z[first];
    BlockSums sums = out;
    for (Index j = begin; j < end; ++j) {
        const double sx = sources.x[j], sy = sources.y[j], sz = sources.z[j];
        for (Index l = 0; l < kBlock; ++l) {
            const auto term = decay.at<kPlain>(squared_length(x[l] - sx, y[l] - sy, z[l] - sz));
            sums.value[l] += term.f;
            sums.by_range[l] += term.by_range;
            if (!kPlain) sums.by_shape[l] += term.by_shape;
        }
    }
    out = sums;
}

SPM_VECTORIZED void decay_row(const Points& b, const Place p, const Decay decay,
                              double* __restrict out) {
    const Index n = b.size;
    if (decay.shape == 1) {
        for (Index j = 0; j < n; ++j) out[j] = decay.plain(b.squared_distance(j, p)).f;
    } else {
        for (Index j = 0; j < n; ++j) out[j] = decay.shaped(b.squared_distance(j, p)).f;
    }
}

struct Mass {
    Place place;
    double count;
};

// Shares each mass between the two bins around its distance. counts is kBlock x bins.
SPM_VECTORIZED void deposit(const Points& targets, Index first, const std::vector<Mass>& masses,
                            double log_shortest, int bins, double* counts) {
    for (const Mass& mass : masses) {
        int bin[kBlock];
        double upper[kBlock];
        const Place p = mass.place;
        for (Index l = 0; l < kBlock; ++l) {
            const double squared = targets.squared_distance(first + l, p);
            const double log_distance = 0.5 * vector_log(greater(squared, 1e-300));
            const double above = greater((log_distance - log_shortest) * kBinsPerLog, 0.0);
            const double position = squared > 0 ? lesser(1 + above, bins - 1.5) : 0.0;
            bin[l] = static_cast<int>(position);
            upper[l] = (position - bin[l]) * mass.count;
        }
        for (Index l = 0; l < kBlock; ++l) {
            counts[l * bins + bin[l]] += mass.count - upper[l];
            counts[l * bins + bin[l] + 1] += upper[l];
        }
    }
}

std::vector<Place> centres_of(const Tree& tree) {
    std::vector<Place> centres(tree.nodes.size());
    for (std::size_t at = 0; at < centres.size(); ++at) {
        const Tree::Node& node = tree.nodes[at];
        Place sum{};
        for (Index i = node.begin; i < node.end; ++i) {
            for (int axis = 0; axis < 3; ++axis) {
                sum[axis] += tree.points[i][axis] - node.box.low[axis];
            }
        }
        for (int axis = 0; axis < 3; ++axis) {
            centres[at][axis] = node.box.low[axis] + sum[axis] / (node.end - node.begin);
        }
    }
    return centres;
}

void gather_masses(const Tree& tree, const std::vector<Place>& centres, const Box& box, Index at,
                   std::vector<Mass>& masses) {
    const Tree::Node& node = tree.nodes[at];
    if (node.box.squared_diagonal() <= kOpening * kOpening * box.squared_gap(centres[at])) {
        masses.push_back({centres[at], static_cast<double>(node.end - node.begin)});
    } else if (node.left) {
        gather_masses(tree, centres, box, node.left, masses);
        gather_masses(tree, centres, box, node.right, masses);
    } else {
        for (Index i = node.begin; i < node.end; ++i) masses.push_back({tree.points[i], 1.0});
    }
}

}  // namespace

SPM_VECTORIZED void add_sources(const Points& targets, Index first, const Points& sources,
                                Index begin, Index end, const Decay& decay, bool shape_slope,
                                BlockSums& sums) {
    if (decay.shape == 1 && !shape_slope) {
        add_terms<true>(targets, first, sources, begin, end, decay, sums);
    } else {
        add_terms<false>(targets, first, sources, begin, end, decay, sums);
    }
}

Sums sum_decay(Context& context, const Tree& sources, const Tree& targets, const Decay& decay,
               bool shape_slope) {
    const Index n = targets.points.size;
    Sums result{Vector(n), Vector(n), Vector(n)};
    const double squared_reach = decay.reach() * decay.reach();
    context.parallel_ranges(targets.leaves.size(), 32, [&](Index begin, Index end, int) {
        for (Index k = begin; k < end; ++k) {
            const Tree::Node& leaf = targets.nodes[targets.leaves[k]];
            BlockSums sums;
            sources.near(leaf.box, squared_reach, [&](const Tree::Node& other) {
                add_sources(targets.points, leaf.begin, sources.points, other.begin, other.end,
                            decay, shape_slope, sums);
            });
            for (Index i = leaf.begin; i < leaf.end; ++i) {
                result.value[targets.origin[i]] = sums.value[i - leaf.begin];
                result.by_range[targets.origin[i]] = sums.by_range[i - leaf.begin];
                result.by_shape[targets.origin[i]] = sums.by_shape[i - leaf.begin];
            }
        }
    });
    return result;
}

void decay_matrix(Context& context, const Points& a, const Points& b, const Decay& decay,
                  double* out) {
    context.parallel_ranges(a.size, 1 + 200000 / (b.size + 1), [&](Index begin, Index end, int) {
        for (Index i = begin; i < end; ++i) decay_row(b, a[i], decay, out + i * b.size);
    });
}

DistanceHistogram::DistanceHistogram(Context& context, const Tree& sources, const Tree& targets,
                                     double shortest)
    : log_shortest_(std::log(shortest)), targets_(targets.points.size) {
    const double longest = std::max(std::sqrt(sources.nodes[0].box.squared_diagonal()), shortest);
    bins_ = 4 + static_cast<Index>((std::log(longest) - log_shortest_) * kBinsPerLog);
    counts_.resize(targets_ * bins_);
    const std::vector<Place> centres = centres_of(sources);
    context.parallel_ranges(targets.leaves.size(), 32, [&](Index begin, Index end, int) {
        std::vector<Mass> masses;
        Vector counts;
        for (Index k = begin; k < end; ++k) {
            const Tree::Node& leaf = targets.nodes[targets.leaves[k]];
            masses.clear();
            counts.assign(kBlock * bins_, 0.0);
            gather_masses(sources, centres, leaf.box, 0, masses);
            deposit(targets.points, leaf.begin, masses, log_shortest_, static_cast<int>(bins_),
                    counts.data());
            for (Index i = leaf.begin; i < leaf.end; ++i) {
                std::copy_n(&counts[(i - leaf.begin) * bins_], bins_,
                            &counts_[targets.origin[i] * bins_]);
            }
        }
    });
}

double DistanceHistogram::squared_distance(Index bin) const {
    return bin ? std::exp(2 * (log_shortest_ + (bin - 1) / kBinsPerLog)) : 0.0;
}

// out (targets x columns) = counts (targets x bins) times weights (bins x columns), all row-major.
void DistanceHistogram::multiply(Context& context, const Vector& weights, Index columns,
                                 double* out) const {
    context.parallel_ranges(targets_, 4096, [&](Index begin, Index end, int) {
        Vector counts;
        for (Index first = begin; first < end; first += 128) {
            const Index rows = std::min<Index>(128, end - first);
            counts.assign(counts_.begin() + first * bins_,
                          counts_.begin() + (first + rows) * bins_);
            context.blas.gemm('N', 'N', columns, rows, bins_, 1.0, weights.data(), columns,
                              counts.data(), bins_, 0.0, out + first * columns, columns);
        }
    });
}

Sums DistanceHistogram::sums(Context& context, const Decay& decay) const {
    Vector weights, rows(3 * targets_);
    for (Index bin = 0; bin < bins_; ++bin) {
        const Decay::Term term = decay.shaped(squared_distance(bin));
        weights.insert(weights.end(), {term.f, term.by_range, term.by_shape});
    }
    multiply(context, weights, 3, rows.data());
    Sums result{Vector(targets_), Vector(targets_), Vector(targets_)};
    for (Index i = 0; i < targets_; ++i) {
        result.value[i] = rows[3 * i];
        result.by_range[i] = rows[3 * i + 1];
        result.by_shape[i] = rows[3 * i + 2];
    }
    return result;
}

void DistanceHistogram::table(Context& context, const std::vector<Decay>& decays,
                              double* out) const {
    Vector weights;
    for (Index bin = 0; bin < bins_; ++bin) {
        for (const Decay& decay : decays) weights.push_back(decay(squared_distance(bin)));
    }
    multiply(context, weights, decays.size(), out);
}

}  // namespace spm::potential

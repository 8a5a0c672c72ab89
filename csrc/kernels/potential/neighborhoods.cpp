#include "kernels/potential/neighborhoods.hpp"

namespace spm::potential {
namespace {

SPM_INLINE Index packed(Index i) { return i * (i + 1) / 2; }

// v = L^-1 v
SPM_INLINE void solve_forward(const Lanes* root, Index size, Lanes* v) {
    for (Index i = 0; i < size; ++i) {
        const Lanes* row = root + packed(i);
        Lanes sum = v[i];
        for (Index k = 0; k < i; ++k) SPM_EACH_LANE sum[l] -= row[k][l] * v[k][l];
        SPM_EACH_LANE v[i][l] = sum[l] * row[i][l];
    }
}

// v = L^-T v
SPM_INLINE void solve_backward(const Lanes* root, Index size, Lanes* v) {
    for (Index i = size; i-- > 0;) {
        const Lanes* row = root + packed(i);
        Lanes solved;
        SPM_EACH_LANE solved[l] = v[i][l] * row[i][l];
        v[i] = solved;
        for (Index k = 0; k < i; ++k) SPM_EACH_LANE v[k][l] -= row[k][l] * solved[l];
    }
}

// out = scale * A v, for a symmetric A with a zero diagonal.
SPM_INLINE void multiply(const Lanes* a, Index size, double scale, const Lanes* v, Lanes* out) {
    for (Index i = 0; i < size; ++i) {
        const Lanes* row = a + packed(i);
        Lanes sum{}, own;
        SPM_EACH_LANE own[l] = scale * v[i][l];
        for (Index k = 0; k < i; ++k) {
            SPM_EACH_LANE {
                sum[l] += row[k][l] * v[k][l];
                out[k][l] += row[k][l] * own[l];
            }
        }
        SPM_EACH_LANE out[i][l] = scale * sum[l];
    }
}

SPM_VECTORIZED void correlate(Neighborhoods& hood, const Correlation correlation) {
    const Lanes *x = hood.x.data(), *y = hood.y.data(), *z = hood.z.data();
    const Lanes* present = hood.present.data();
    // Distances first: apart from the long chain of the exponential, both loops pipeline better.
    for (Index i = 1; i < hood.size; ++i) {
        Lanes* out = &hood.apart[packed(i)];
        for (Index j = 0; j < i; ++j) {
            SPM_EACH_LANE {
                const double squared =
                    squared_length(x[i][l] - x[j][l], y[i][l] - y[j][l], z[i][l] - z[j][l]);
                out[j][l] = present[i][l] * present[j][l] > 0 ? squared : 1e300;
            }
        }
    }
    Lanes *apart = hood.apart.data(), *slope = hood.slope.data();
    for (Index k = 0, count = packed(hood.size); k < count; ++k) {
        SPM_EACH_LANE {
            const double squared = apart[k][l];
            apart[k][l] = correlation(squared).value;
            slope[k][l] = correlation(squared).by_range;
        }
    }
}

// Column by column, four rows at a time, so that the sums are independent of each other.
SPM_VECTORIZED bool decompose(Neighborhoods& hood, double field, double extra) {
    const Index size = hood.size;
    const Lanes* apart = hood.apart.data();
    Lanes *root = hood.root.data(), least;
    SPM_EACH_LANE least[l] = 1;
    for (Index j = 0; j < size; ++j) {
        Lanes* top = root + packed(j);
        Lanes pivot;
        SPM_EACH_LANE pivot[l] = j + 1 == size ? 1 + extra : 1;
        for (Index k = 0; k < j; ++k) SPM_EACH_LANE pivot[l] -= top[k][l] * top[k][l];
        SPM_EACH_LANE {
            least[l] = lesser(least[l], pivot[l]);
            pivot[l] = 1 / std::sqrt(greater(pivot[l], 1e-14));
        }
        top[j] = pivot;
        for (Index i = j + 1; i < size; i += 4) {
            // Past the last row, it is worked out again.
            const Index a = packed(i), b = packed(std::min(i + 1, size - 1));
            const Index c = packed(std::min(i + 2, size - 1)),
                        d = packed(std::min(i + 3, size - 1));
            Lanes sum_a{}, sum_b{}, sum_c{}, sum_d{};
            for (Index k = 0; k < j; ++k) {
                SPM_EACH_LANE {
                    sum_a[l] += root[a + k][l] * top[k][l];
                    sum_b[l] += root[b + k][l] * top[k][l];
                    sum_c[l] += root[c + k][l] * top[k][l];
                    sum_d[l] += root[d + k][l] * top[k][l];
                }
            }
            SPM_EACH_LANE {
                root[a + j][l] = (field * apart[a + j][l] - sum_a[l]) * pivot[l];
                root[b + j][l] = (field * apart[b + j][l] - sum_b[l]) * pivot[l];
                root[c + j][l] = (field * apart[c + j][l] - sum_c[l]) * pivot[l];
                root[d + j][l] = (field * apart[d + j][l] - sum_d[l]) * pivot[l];
            }
        }
    }
    Lanes* row = hood.row.data();
    for (Index i = 0; i < size; ++i) SPM_EACH_LANE row[i][l] = i + 1 == size;
    solve_backward(root, size, row);
    bool positive = true;
    for (int l = 0; l < kLanes; ++l) positive &= least[l] > 1e-14;
    return positive;
}

SPM_VECTORIZED void take_slopes(Neighborhoods& hood, double field, int stretches) {
    const Index size = hood.size, last = size - 1;
    const Lanes *root = hood.root.data(), *row = hood.row.data();
    multiply(hood.apart.data(), size, -1.0, row, hood.c[0].data());
    multiply(hood.slope.data(), size, field, row, hood.c[1].data());
    for (int k = 0; k < 2; ++k) {
        Lanes *c = hood.c[k].data(), *slope = hood.row_slopes[k].data();
        solve_forward(root, size, c);
        for (Index i = 0; i < size; ++i) SPM_EACH_LANE slope[i][l] = -c[i][l];
        SPM_EACH_LANE slope[last][l] /= 2;
        solve_backward(root, size, slope);
    }
    // For V_k = E V + V E, c = L' E row + E[last] e.
    for (int k = 0; k < stretches; ++k) {
        const Lanes* stretch = hood.stretch[k].data();
        Lanes* c = hood.c[2 + k].data();
        for (Index i = 0; i < size; ++i) {
            const Lanes* lower = root + packed(i);
            Lanes own;
            SPM_EACH_LANE own[l] = stretch[i][l] * row[i][l];
            for (Index j = 0; j < i; ++j) SPM_EACH_LANE c[j][l] += lower[j][l] * own[l];
            SPM_EACH_LANE c[i][l] = own[l] / lower[i][l];
        }
        SPM_EACH_LANE c[last][l] += stretch[last][l];
    }
    for (int j = 0; j < 2 + stretches; ++j) {
        for (int k = j; k < 2 + stretches; ++k) {
            const Lanes *a = hood.c[j].data(), *b = hood.c[k].data();
            Lanes sum;
            SPM_EACH_LANE sum[l] = a[last][l] * b[last][l] / 2;
            for (Index i = 0; i < last; ++i) SPM_EACH_LANE sum[l] += a[i][l] * b[i][l];
            hood.information[j][k] = sum;
        }
    }
}

}  // namespace

Neighborhoods::Neighborhoods(Index width) : size(width + 1) {
    for (auto* part : {&x, &y, &z, &present, &row, &stretch[0], &stretch[1], &row_slopes[0],
                       &row_slopes[1], &c[0], &c[1], &c[2], &c[3]}) {
        part->resize(size);
    }
    for (auto* part : {&apart, &slope, &root}) part->resize(packed(size));
}

void Neighborhoods::gather(const Points& points, const Points& targets, const Neighbors& neighbors,
                           Index first) {
    const Index last = size - 1;
    for (int l = 0; l < kLanes; ++l) {
        const Index target = std::min(first + l, targets.size - 1);
        for (Index j = 0; j < last; ++j) {
            const Index at = std::max<Index>(neighbors[target][j], 0);
            x[j][l] = points.x[at], y[j][l] = points.y[at], z[j][l] = points.z[at];
            present[j][l] = neighbors[target][j] >= 0;
        }
        x[last][l] = targets.x[target], y[last][l] = targets.y[target];
        z[last][l] = targets.z[target], present[last][l] = 1;
    }
}

bool Neighborhoods::factor(double noise, const Correlation& correlation, double extra) {
    correlate(*this, correlation);
    return decompose(*this, 1 - noise, extra);
}

void Neighborhoods::differentiate(double noise, int stretches) {
    take_slopes(*this, 1 - noise, stretches);
}

}  // namespace spm::potential

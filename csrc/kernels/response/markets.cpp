#include "kernels/response/markets.hpp"

#include <map>
#include <numeric>

#include "kernels/response/sweep.hpp"

namespace spm::response {
namespace {

// Enough work to be worth a thread.
constexpr Index kPieceCells = 8192;

SPM_VECTORIZED double reduce_piece(Sweep<double>& sweep, Index begin, Index end,
                                   const double* centre, double* c, double* z, double* slopes) {
    const Index count = static_cast<Index>(sweep.slope_mean.size());
    double base = 0.0;
    sweep.begin();
    for (Index i = begin; i < end; ++i) {
        sweep.reduce(i, centre ? centre[i] : 0.0);
        base += sweep.base;
        c[i] = sweep.c;
        z[i] = sweep.z;
        for (Index r = 0; r < count; ++r) {
            double* row = slopes + (i * count + r) * (2 + count);
            row[0] = sweep.slope_mean[r];
            row[1] = sweep.slope_pull[r];
            for (Index s = 0; s < count; ++s) row[2 + s] = sweep.slope_cov[r * count + s];
        }
    }
    return base;
}

SPM_VECTORIZED void gradient_piece(Sweep<double>& sweep, Index begin, Index end, const double* m,
                                   const double* v) {
    sweep.begin();
    for (Index i = begin; i < end; ++i) {
        sweep.reduce(i);
        sweep.differentiate(i, m[i], v[i]);
    }
    sweep.finish();
}

// dc and dz point at the first of `width` columns, in rows of length `size`.
SPM_VECTORIZED void curvature_piece(Sweep<Dual>& sweep, Index begin, Index end, const double* m,
                                    const double* v, double* dc, double* dz, Index width,
                                    Index size) {
    sweep.begin();
    for (Index i = begin; i < end; ++i) {
        sweep.reduce(i);
        for (Index d = 0; d < width; ++d) {
            dc[i * size + d] = sweep.c.tangent[d];
            dz[i * size + d] = sweep.z.tangent[d];
        }
        sweep.differentiate(i, m[i], v[i]);
    }
    sweep.finish();
}

Index piece_count(const Panel& panel) { return static_cast<Index>(panel.pieces.size()) - 1; }

// Adds up the pieces in their own order, whichever thread made each.
void sum_pieces(const std::vector<double>& parts, Index size, double* total) {
    std::fill_n(total, size, 0.0);
    for (auto part = parts.begin(); part != parts.end(); part += size) {
        for (Index i = 0; i < size; ++i) total[i] += part[i];
    }
}

}  // namespace

Panel::Panel(const double* response, Matrix<const double> x, Matrix<const double> endogenous,
             Matrix<const double> w, const Index* market, const Index* period, Index market_count)
    : y(response),
      regressors(x),
      marketing(endogenous),
      varying(w),
      layout(x.columns, endogenous.columns, w.columns),
      markets(market_count),
      start(market_count + 1),
      gaps{0},
      gap_of(x.rows),
      pieces{0} {
    std::map<Index, Index> known;
    for (Index cell = 0; cell < x.rows; ++cell) {
        longest = std::max(longest, ++start[market[cell] + 1]);
        if (cell == 0 || market[cell] > market[cell - 1]) continue;
        const Index gap = period[cell] - period[cell - 1];
        if (market[cell] < market[cell - 1] || gap <= 0) {
            throw std::invalid_argument(
                "cells must be sorted by market, then period, and none may be repeated");
        }
        const auto [place, added] = known.try_emplace(gap, static_cast<Index>(gaps.size()));
        if (added) gaps.push_back(gap);
        gap_of[cell] = place->second;
    }
    std::partial_sum(start.begin(), start.end(), start.begin());
    for (Index i = 1; i <= markets; ++i) {
        if (i == markets || start[i] - start[pieces.back()] >= kPieceCells) pieces.push_back(i);
    }
}

double reduce_markets(Context& context, const Panel& panel, const double* point,
                      const double* centre, double* c, double* z, double* slopes) {
    std::vector<double> bases(piece_count(panel));
    context.parallel_for(piece_count(panel), [&](Index piece, int) {
        Sweep<double> sweep(panel, point);
        bases[piece] =
            reduce_piece(sweep, panel.pieces[piece], panel.pieces[piece + 1], centre, c, z, slopes);
    });
    return std::accumulate(bases.begin(), bases.end(), 0.0);
}

void market_gradient(Context& context, const Panel& panel, const double* point, const double* m,
                     const double* v, double* gradient) {
    const Index size = panel.layout.size;
    std::vector<double> parts(piece_count(panel) * size);
    context.parallel_for(piece_count(panel), [&](Index piece, int) {
        Sweep<double> sweep(panel, point);
        gradient_piece(sweep, panel.pieces[piece], panel.pieces[piece + 1], m, v);
        std::copy_n(sweep.gradient.data(), size, &parts[piece * size]);
    });
    sum_pieces(parts, size, gradient);
}

void market_curvature(Context& context, const Panel& panel, const double* point, const double* m,
                      const double* v, double* gradient, double* hessian, double* dc, double* dz) {
    const Index size = panel.layout.size, count = piece_count(panel);
    std::vector<double> gradients(count * size), hessians(count * size * size);
    context.parallel_for(count, [&](Index piece, int) {
        for (Index first = 0; first < size; first += kDirections) {
            context.checkpoint();
            const Index width = std::min(kDirections, size - first);
            Sweep<Dual> sweep(panel, point);
            for (Index d = 0; d < width; ++d) sweep.point[first + d].tangent[d] = 1.0;
            curvature_piece(sweep, panel.pieces[piece], panel.pieces[piece + 1], m, v, dc + first,
                            dz + first, width, size);
            for (Index i = 0; i < size; ++i) {
                gradients[piece * size + i] = sweep.gradient[i].value;
                double* row = &hessians[(piece * size + i) * size + first];
                for (Index d = 0; d < width; ++d) row[d] = sweep.gradient[i].tangent[d];
            }
        }
    });
    sum_pieces(gradients, size, gradient);
    sum_pieces(hessians, size * size, hessian);
}

}  // namespace spm::response

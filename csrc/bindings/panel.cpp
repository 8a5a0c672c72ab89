#include <functional>

#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/panel/cut.hpp"
#include "kernels/panel/logdets.hpp"
#include "kernels/panel/moments.hpp"

namespace spm {
namespace {

Areas checked_areas(const Csr& weights, const Indices& area_start) {
    require(weights.rows == weights.columns, "weights must be square");
    const Index* start = offsets(area_start, kAny, weights.rows, "area_start");
    const Index count = area_start.size() - 1;
    bool inside = true;
    for (Index a = 0; a < count; ++a) {
        for (Index p = weights.start[start[a]]; p < weights.start[start[a + 1]]; ++p) {
            inside &= weights.column[p] >= start[a] && weights.column[p] < start[a + 1];
        }
    }
    require(inside, "weights must not link two areas");
    return {weights, count, start};
}

// Checked blocks, kept alive while a kernel reads `view`.
class BlocksArgument {
  public:
    BlocksArgument(const py::object& weights, const Indices& area_start, const Indices& area)
        : weights_(weights, kAny, kAny, "weights"), start_{0} {
        const Areas areas = checked_areas(weights_.view, area_start);
        const Index* of = indices(area, {kAny}, areas.count, "area");
        for (Index b = 0; b < area.size(); ++b) {
            start_.push_back(start_.back() + areas.start[of[b] + 1] - areas.start[of[b]]);
        }
        view = {areas, area.size(), of, start_.data()};
    }

    Blocks view;

  private:
    CsrArgument weights_;
    std::vector<Index> start_;
};

py::tuple bind_cut_weights(const py::object& weights, const Indices& area_start,
                           const Indices& zone, bool rescale, int threads) {
    const CsrArgument w(weights, kAny, kAny, "weights");
    require(w.view.rows == w.view.columns, "weights must be square");
    const Index* zones = indices(zone, {kAny}, w.view.rows, "zone");
    const Index sites = zone.size();
    const Index* first = offsets(area_start, kAny, sites, "area_start");
    const Index areas = area_start.size() - 1;
    Indices start(sites + 1);
    Index* rows = start.mutable_data();
    run_kernel(threads, [&](Context& context) {
        count_cut_links(context, w.view, areas, first, zones, rows);
    });
    Indices column(rows[sites]);
    Doubles value(rows[sites]);
    Index* columns = column.mutable_data();
    double* values = value.mutable_data();
    run_kernel(threads, [&](Context& context) {
        cut_weights(context, w.view, areas, first, zones, rescale, rows, columns, values);
    });
    return py::make_tuple(value, column, start);
}

Doubles bind_area_logdets(const py::object& weights, const Indices& area_start, const Indices& rank,
                          const Doubles& lambdas, int threads) {
    const CsrArgument w(weights, kAny, kAny, "weights");
    const Areas areas = checked_areas(w.view, area_start);
    check_shape(rank, {w.view.rows}, "rank");
    const Index* ranks = rank.data();
    const double* values = finite(lambdas, {kAny}, "lambdas");
    const Index count = lambdas.size();
    Doubles result({areas.count, count});
    double* out = result.mutable_data();
    run_kernel(threads,
               [&](Context& context) { area_logdets(context, areas, ranks, values, count, out); });
    return result;
}

py::tuple bind_centred_moments(const py::object& weights, const Indices& area_start,
                               const Indices& area, const Indices& group, Index groups,
                               const Indices& seen, const Doubles& z, int threads) {
    const BlocksArgument blocks(weights, area_start, area);
    const Index cells = blocks.view.cells();
    require(groups >= 0 && groups <= cells, "groups must lie between 0 and the number of cells");
    const Index* of = indices(group, {cells}, groups, "group");
    const Index* cell = indices(seen, {kAny}, cells, "seen");
    const Index rows = seen.size();
    require(std::adjacent_find(cell, cell + rows, std::greater_equal<>()) == cell + rows,
            "seen must rise");
    const auto data = finite_matrix(z, rows, kAny, "z");
    const Index q = data.columns + 1, two = 2;
    Doubles means({groups, data.columns}), gram({2 * q, 2 * q});
    Doubles sums({blocks.view.count, two, 2 * q}), unseen({cells - rows, two, q});
    const Moments out{means.mutable_data(), gram.mutable_data(), sums.mutable_data(),
                      unseen.mutable_data()};
    run_kernel(threads, [&](Context& context) {
        centred_moments(context, blocks.view, of, groups, cell, data, out);
    });
    return py::make_tuple(means, gram, sums, unseen);
}

Doubles bind_filter_cells(const py::object& weights, const Indices& area_start, const Indices& area,
                          double lambda, bool transpose, const Doubles& z, int threads) {
    const BlocksArgument blocks(weights, area_start, area);
    require(std::isfinite(lambda), "lambda must be finite");
    const auto data = finite_matrix(z, blocks.view.cells(), kAny, "z");
    Doubles result({data.rows, data.columns});
    const Matrix<double> out{result.mutable_data(), data.rows, data.columns};
    run_kernel(threads, [&](Context& context) {
        filter_cells(context, blocks.view, lambda, transpose, data, out);
    });
    return result;
}

}  // namespace
}  // namespace spm

PYBIND11_MODULE(_panel, module) {
    module.def("cut_weights", &spm::bind_cut_weights);
    module.def("area_logdets", &spm::bind_area_logdets);
    module.def("centred_moments", &spm::bind_centred_moments);
    module.def("filter_cells", &spm::bind_filter_cells);
}

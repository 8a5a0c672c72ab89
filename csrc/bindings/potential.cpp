#include <pybind11/stl.h>

#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/potential/search.hpp"
#include "kernels/potential/siting.hpp"

namespace spm::potential {
namespace {

using namespace py::literals;
using Held = std::array<std::optional<double>, 5>;

constexpr Index kMostNeighbors = 1000;

// Lengths stay far enough from the limits of a double that their squares and ratios do too.
double length(double value, const std::string& name) {
    require(value >= 1e-100 && value <= 1e100, name + " must lie between 1e-100 and 1e100");
    return value;
}

double length_or_zero(double value, const std::string& name) {
    return value == 0 ? 0.0 : length(value, name);
}

double checked_shape(double shape) {
    require(shape >= 0.01 && shape <= 100, "shape must lie between 0.01 and 100");
    return shape;
}

double checked_noise(double noise) {
    require(noise >= 0 && noise <= 1, "noise must lie between 0 and 1");
    return noise;
}

Decay read_decay(double range, double shape) {
    return Decay(length(range, "competition_range"), checked_shape(shape));
}

Points read_points(const Doubles& array, const std::string& name, Index dimensions = kAny) {
    const auto rows = finite_matrix(array, kAny, dimensions, name);
    require(rows.columns == 2 || rows.columns == 3, name + " must have two or three columns");
    require(std::all_of(rows.data, rows.data + array.size(),
                        [](double value) { return std::abs(value) <= 1e100; }),
            name + " must lie within 1e100 of the origin");
    return Points(rows);
}

template <class T>
Array<T> as_array(const std::vector<T>& values) {
    Array<T> result(values.size());
    std::copy(values.begin(), values.end(), result.mutable_data());
    return result;
}

Doubles bind_sum_decay(const Doubles& sources, const std::optional<Doubles>& targets, double range,
                       double shape, int threads) {
    const Points from = read_points(sources, "points");
    const Points to = targets ? read_points(*targets, "targets", sources.shape(1)) : Points();
    const Decay decay = read_decay(range, shape);
    Sums sums;
    run_kernel(threads, [&](Context& context) {
        const Tree tree(from);
        sums = sum_decay(context, tree, targets ? Tree(to) : tree, decay, false);
    });
    return as_array(sums.value);
}

template <class Fill>
Doubles pair_matrix(const Doubles& a, const Doubles& b, int threads, Fill&& fill) {
    const Points rows = read_points(a, "a"), columns = read_points(b, "b", a.shape(1));
    Doubles result({rows.size, columns.size});
    double* out = result.mutable_data();
    run_kernel(threads, [&](Context& context) { fill(context, rows, columns, out); });
    return result;
}

Doubles bind_decay_matrix(const Doubles& a, const Doubles& b, double range, double shape,
                          int threads) {
    const Decay decay = read_decay(range, shape);
    return pair_matrix(a, b, threads,
                       [&](Context& context, auto& rows, auto& columns, double* out) {
                           decay_matrix(context, rows, columns, decay, out);
                       });
}

Doubles bind_correlation_matrix(const Doubles& a, const Doubles& b, double range, bool matern,
                                int threads) {
    const Correlation correlation(length(range, "field_range"), matern);
    return pair_matrix(a, b, threads,
                       [&](Context& context, auto& rows, auto& columns, double* out) {
                           correlation_matrix(context, rows, columns, correlation, out);
                       });
}

Doubles bind_sales_taken(const Doubles& outlets, const Doubles& potential,
                         const Doubles& candidates, double range, double shape, int threads) {
    const Points existing = read_points(outlets, "outlets");
    const Points sites = read_points(candidates, "candidates", outlets.shape(1));
    const double* values = finite(potential, {existing.size}, "potential");
    const Decay decay = read_decay(range, shape);
    Doubles result(sites.size);
    double* out = result.mutable_data();
    run_kernel(threads, [&](Context& context) {
        sales_taken(context, {existing, values}, sites, decay, out);
    });
    return result;
}

Indices bind_choose_sites(const Doubles& outlets, const Doubles& outlet_potential,
                          const Doubles& candidates, const Doubles& potential, double range,
                          double shape, Index most, double min_distance, bool net, int threads) {
    const Points existing = read_points(outlets, "outlets");
    const Points sites = read_points(candidates, "candidates", outlets.shape(1));
    const Sites network{existing, finite(outlet_potential, {existing.size}, "outlet_potential")};
    const Sites offered{sites, finite(potential, {sites.size}, "potential")};
    const Decay decay = read_decay(range == 0 ? 1 : range, shape);
    require(most >= 0, "most must not be negative");
    const SitingRule rule{most, length_or_zero(min_distance, "min_distance"), net};
    std::vector<Index> chosen;
    run_kernel(threads, [&](Context& context) {
        chosen = choose_sites(context, network, offered, range == 0 ? nullptr : &decay, rule);
    });
    return as_array(chosen);
}

// Points to krige from, with their search tree.
class LocalKriging {
  public:
    explicit LocalKriging(const Doubles& points)
        : points_(read_points(points, "points")), dimensions_(points.shape(1)) {
        require(points_.size > 0, "points must have a row");
        run_kernel(1, [&](Context&) { search_.emplace(points_); });
    }

    py::object weights(const Doubles& targets, const std::optional<Indices>& skip, Index width,
                       double noise, double range, bool matern, int threads) const {
        const Points to = read_points(targets, "targets", dimensions_);
        const Index* skipped = skip ? indices(*skip, {to.size}, points_.size, "skip") : nullptr;
        require(width >= 1 && width <= 2 * kMostNeighbors, "width must lie between 1 and 2000");
        const Correlation correlation(length(range, "field_range"), matern);
        checked_noise(noise);
        Doubles weights({to.size, width}), variance(to.size);
        double *weights_out = weights.mutable_data(), *variance_out = variance.mutable_data();
        Neighbors neighbors;
        bool positive = false;
        run_kernel(threads, [&](Context& context) {
            neighbors = search_->nearest(context, to, skipped, width);
            positive = local_kriging(context, points_, to, neighbors, noise, correlation,
                                     weights_out, variance_out);
        });
        if (!positive) return py::none();
        return py::make_tuple(as_array(neighbors.index), weights, variance);
    }

  private:
    Points points_;
    Index dimensions_;
    std::optional<NeighborSearch> search_;
};

std::unique_ptr<Outlets> make_outlets(const Doubles& points, Index observed, bool matern,
                                      Index neighbors, std::array<double, 3> lengths, int threads) {
    const Points all = read_points(points, "points");
    require(observed >= 1 && observed <= all.size, "observed must count some of the points");
    require(neighbors >= 0 && neighbors <= kMostNeighbors, "neighbors must be 1000 at most");
    for (double value : lengths) length(value, "lengths");
    require(std::is_sorted(lengths.begin(), lengths.end()) && lengths[2] <= 1e10 * lengths[0],
            "lengths must rise, by a factor of 1e10 at most");
    std::unique_ptr<Outlets> outlets;
    run_kernel(threads, [&](Context& context) {
        outlets = std::make_unique<Outlets>(context, all, observed, matern, neighbors,
                                            Lengths{lengths[0], lengths[1], lengths[2]});
    });
    return outlets;
}

// `held` is sigma, sigma_field, field_range, competition_range and competition_shape.
Request read_request(const Outlets& outlets, const Doubles& y, const Doubles& offset,
                     const Doubles& x, const Held& held) {
    const Index n = outlets.size();
    Request request;
    request.sales = {finite(y, {n}, "y"), finite(offset, {n}, "offset"),
                     finite_matrix(x, n, kAny, "x")};
    require(request.sales.x.columns < n, "x must have more rows than columns");
    if (held[0]) request.variances.sigma = length_or_zero(*held[0], "sigma");
    if (held[1]) request.variances.sigma_field = length_or_zero(*held[1], "sigma_field");
    require(held[0] != 0.0 || held[1] != 0.0, "sigma and sigma_field cannot both be zero");
    if (held[2]) request.field_range = length(*held[2], "field_range");
    if (held[3]) request.range = length_or_zero(*held[3], "competition_range");
    if (held[4]) request.shape = checked_shape(*held[4]);
    return request;
}

py::dict describe(const Evaluation& top) {
    return py::dict("loglik"_a = top.loglik, "variance"_a = top.variance, "noise"_a = top.noise,
                    "position"_a = top.at, "beta"_a = as_array(top.beta), "score"_a = top.score,
                    "information"_a = as_array(top.information));
}

py::object bind_fit(const Outlets& outlets, const Doubles& y, const Doubles& offset,
                    const Doubles& x, const Held& held, bool em, bool rough,
                    const std::optional<Position>& start, int threads, const py::object& progress) {
    Request request = read_request(outlets, y, offset, x, held);
    request.em = em, request.rough = rough;
    if (start) {
        request.start =
            Position{checked_noise((*start)[0]), std::log(length((*start)[1], "start")),
                     std::log(length((*start)[2], "start")), std::log(checked_shape((*start)[3]))};
    }
    Fit fit;
    run_kernel(threads, [&](Context& context) { fit = outlets.fit(context, request); }, progress);
    if (!fit.summit.top.valid()) return py::none();
    py::dict result = describe(fit.summit.top);
    result["converged"] = fit.summit.converged;
    result["trace"] = as_array(fit.summit.trace);
    result["low"] = fit.bounds.low;
    result["high"] = fit.bounds.high;
    result["loglik_without"] = fit.loglik_without;
    return result;
}

py::object bind_evaluate(const Outlets& outlets, const Doubles& y, const Doubles& offset,
                         const Doubles& x, const Held& held, bool slopes, int threads) {
    for (const auto& value : held) require(value.has_value(), "every parameter must be held");
    const Request request = read_request(outlets, y, offset, x, held);
    Evaluation top;
    run_kernel(threads, [&](Context& context) {
        top = outlets.evaluate(context, request, slopes ? Detail::kInformation : Detail::kValue);
    });
    if (!top.valid()) return py::none();
    py::dict result = describe(top);
    if (slopes) result["em_update"] = em_update(top, outlets.size());
    return result;
}

py::object bind_apply_root(const Outlets& outlets, const Doubles& rows, double noise, double range,
                           bool inverse, int threads) {
    const auto in = finite_matrix(rows, kAny, outlets.size(), "rows");
    checked_noise(noise), length(range, "field_range");
    Doubles result({in.rows, in.columns});
    double* out = result.mutable_data();
    bool positive = false;
    run_kernel(threads, [&](Context& context) {
        positive = outlets.apply_root(context, noise, range, inverse, in, out);
    });
    return positive ? py::object(result) : py::none();
}

}  // namespace
}  // namespace spm::potential

PYBIND11_MODULE(_potential, module) {
    using namespace spm::potential;
    namespace py = pybind11;
    module.attr("SMALL") = Outlets::kSmall;
    module.def("sum_decay", &bind_sum_decay);
    module.def("decay_matrix", &bind_decay_matrix);
    module.def("correlation_matrix", &bind_correlation_matrix);
    module.def("sales_taken", &bind_sales_taken);
    module.def("choose_sites", &bind_choose_sites);
    py::class_<LocalKriging>(module, "LocalKriging")
        .def(py::init<const spm::Doubles&>())
        .def("weights", &LocalKriging::weights);
    py::class_<Outlets>(module, "Outlets")
        .def(py::init(&make_outlets))
        .def("fit", &bind_fit)
        .def("evaluate", &bind_evaluate)
        .def("apply_root", &bind_apply_root)
        .def("conditioning", [](const Outlets& outlets) {
            return py::make_tuple(as_array(outlets.order()), as_array(outlets.neighbors().index));
        });
}

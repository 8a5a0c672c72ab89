#include <pybind11/stl.h>

#include <limits>
#include <optional>

#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/response/dense_field.hpp"
#include "kernels/response/markets.hpp"

namespace spm::response {
namespace {

constexpr Index kMostMarkets = std::numeric_limits<int>::max();
constexpr Index kMostPeriods = std::numeric_limits<int>::max();

// The cells, checked once. Their numbers are read in place; what indexes them is the panel's own.
class Markets {
  public:
    Markets(const Doubles& y, const Doubles& regressors, const Doubles& marketing,
            const Doubles& varying, const Indices& market, const Indices& period, Index count)
        : kept_(py::make_tuple(y, regressors, marketing, varying)),
          panel_(checked(y, regressors, marketing, varying, market, period, count)) {}

    py::tuple reduce(const Doubles& point, const std::optional<Doubles>& centre,
                     int threads) const {
        const double* values = checked(point);
        const Index n = panel_.markets, r = panel_.varying.columns;
        const double* origin = centre ? finite(*centre, {n}, "centre") : nullptr;
        Doubles c(n), z(n), slopes({n, r, 2 + r});
        double *c_out = c.mutable_data(), *z_out = z.mutable_data();
        double *slopes_out = slopes.mutable_data(), base = 0.0;
        run_kernel(threads, [&](Context& context) {
            base = reduce_markets(context, panel_, values, origin, c_out, z_out, slopes_out);
        });
        return py::make_tuple(base, c, z, slopes);
    }

    Doubles gradient(const Doubles& point, const Doubles& mean, const Doubles& variance,
                     int threads) const {
        const double *values = checked(point), *m = finite(mean, {panel_.markets}, "mean");
        const double* v = finite(variance, {panel_.markets}, "variance");
        Doubles result(panel_.layout.size);
        double* out = result.mutable_data();
        run_kernel(threads,
                   [&](Context& context) { market_gradient(context, panel_, values, m, v, out); });
        return result;
    }

    py::tuple curvature(const Doubles& point, const Doubles& mean, const Doubles& variance,
                        int threads) const {
        const Index n = panel_.markets, size = panel_.layout.size;
        const double *values = checked(point), *m = finite(mean, {n}, "mean");
        const double* v = finite(variance, {n}, "variance");
        Doubles first(size), second({size, size}), dc({n, size}), dz({n, size});
        double* out[] = {first.mutable_data(), second.mutable_data(), dc.mutable_data(),
                         dz.mutable_data()};
        run_kernel(threads, [&](Context& context) {
            market_curvature(context, panel_, values, m, v, out[0], out[1], out[2], out[3]);
        });
        return py::make_tuple(first, second, dc, dz);
    }

  private:
    static Panel checked(const Doubles& y, const Doubles& regressors, const Doubles& marketing,
                         const Doubles& varying, const Indices& market, const Indices& period,
                         Index count) {
        require(count > 0 && count <= kMostMarkets, "the number of markets is out of range");
        const double* response = finite(y, {kAny}, "y");
        const Index n = y.size();
        require(n > 0, "y must not be empty");
        return {response,
                finite_matrix(regressors, n, kAny, "regressors"),
                finite_matrix(marketing, n, kAny, "marketing"),
                finite_matrix(varying, n, kAny, "varying"),
                indices(market, {n}, count, "market"),
                indices(period, {n}, kMostPeriods, "period"),
                count};
    }

    const double* checked(const Doubles& point) const {
        const Layout& at = panel_.layout;
        const double* values = finite(point, {at.size}, "point");
        for (Index j = at.rho; j < at.sd; ++j) {
            if (!(std::abs(values[j]) < 1.0)) throw py::value_error("rho must lie in (-1, 1)");
        }
        return values;
    }

    py::tuple kept_;
    Panel panel_;
};

class DenseField {
  public:
    DenseField(const Doubles& sum, const Doubles& square) : kept_(py::make_tuple(sum, square)) {
        const Index n = finite_matrix(sum, kAny, kAny, "sum").rows;
        require(n > 0 && sum.shape(1) == n, "sum must be square, and not empty");
        weights_ = {n, sum.data(), finite(square, {n, n}, "square")};
    }

    py::tuple invert(double lambda, const Doubles& c) const {
        require(std::isfinite(lambda), "lambda must be finite");
        const Index n = weights_.size;
        const double* diagonal = finite(c, {n}, "c");
        Doubles inverse({n, n});
        double *out = inverse.mutable_data(), logdet = 0.0;
        run_kernel(1, [&](Context& context) {
            logdet = invert_precision(context, weights_, lambda, diagonal, out);
        });
        return py::make_tuple(logdet, inverse);
    }

    Doubles curvature(double lambda, const Doubles& inverse, const Doubles& dc) const {
        require(std::isfinite(lambda), "lambda must be finite");
        const Index n = weights_.size;
        const double* entries = finite(inverse, {n, n}, "inverse");
        const Matrix<const double> slopes = finite_matrix(dc, n, kAny, "dc");
        Doubles result({slopes.columns + 1, slopes.columns + 1});
        double* out = result.mutable_data();
        run_kernel(1, [&](Context& context) {
            logdet_curvature(context, weights_, lambda, entries, slopes, out);
        });
        return result;
    }

  private:
    py::tuple kept_;
    DenseWeights weights_;
};

}  // namespace
}  // namespace spm::response

PYBIND11_MODULE(_response, module) {
    using namespace spm;
    using namespace spm::response;
    using Numbers = const Doubles&;
    py::class_<Markets>(module, "Markets")
        .def(py::init<Numbers, Numbers, Numbers, Numbers, const Indices&, const Indices&, Index>())
        .def("reduce", &Markets::reduce)
        .def("gradient", &Markets::gradient)
        .def("curvature", &Markets::curvature);
    py::class_<DenseField>(module, "DenseField")
        .def(py::init<Numbers, Numbers>())
        .def("invert", &DenseField::invert)
        .def("curvature", &DenseField::curvature);
}

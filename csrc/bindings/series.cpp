#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/series/power_series.hpp"

namespace spm {
namespace {

constexpr Index kMostTerms = 1'000'000;

Doubles bind_power_moments(const py::object& zone_weights, const Doubles& own,
                           const Indices& zone_start, const Indices& store,
                           const py::object& store_weights, const Array<float>& probes, py::array x,
                           Index terms, int threads) {
    const CsrArgument m(zone_weights, kAny, kAny, "zone_weights");
    const CsrArgument h(store_weights, kAny, kAny, "store_weights");
    require(m.view.rows == m.view.columns && h.view.rows == h.view.columns,
            "the weights must be square");
    require(terms >= 0 && terms <= kMostTerms, "terms must lie between 0 and a million");
    const Index rows = store.size();
    const Dependence d{m.view, finite(own, {m.view.rows}, "own"),
                       offsets(zone_start, m.view.rows, rows, "zone_start"),
                       indices(store, {rows}, h.view.rows, "store"), h.view};
    check_shape(probes, {rows, kProbes}, "probes");
    check_shape(x, {rows, kProbes}, "x");
    require(Array<float>(x).is(x) && x.writeable(), "x must be contiguous, writeable float32");
    float* iterates = static_cast<float*>(x.mutable_data());

    Doubles moments({terms, kProbes});
    double* out = moments.mutable_data();
    const float* fixed = probes.data();
    run_kernel(threads,
               [&](Context& context) { power_moments(context, d, fixed, iterates, terms, out); });
    return moments;
}

}  // namespace
}  // namespace spm

PYBIND11_MODULE(_series, module) {
    module.attr("PROBES") = spm::kProbes;
    module.def("power_moments", &spm::bind_power_moments);
}

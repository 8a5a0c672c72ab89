#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/sparse/selected_inverse.hpp"

namespace spm {
namespace {

Doubles bind_selected_inverse(const py::object& factor_columns, const py::object& wanted_columns) {
    const CsrArgument factor(factor_columns, kAny, kAny, "factor");
    const Index n = factor.view.rows;
    require(factor.view.columns == n, "factor must be square");
    const CsrArgument wanted(wanted_columns, n, n, "wanted");
    Doubles result(wanted.view.start[n]);
    double* out = result.mutable_data();
    run_kernel(1,
               [&](Context& context) { selected_inverse(context, factor.view, wanted.view, out); });
    return result;
}

}  // namespace
}  // namespace spm

PYBIND11_MODULE(_sparse, module) { module.def("selected_inverse", &spm::bind_selected_inverse); }

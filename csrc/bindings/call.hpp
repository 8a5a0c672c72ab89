// Runs a kernel without the GIL, with SciPy's BLAS, Ctrl-C and progress wired in.
#pragma once

#include <pybind11/pybind11.h>

#include "kernels/common/context.hpp"

namespace spm {
namespace py = pybind11;

// `kernel(context)` must not touch Python objects. `progress`, unless None, is called with the
// number of steps done since its last call.
template <class Kernel>
void run_kernel(int threads, Kernel&& kernel, const py::object& progress = py::none()) {
    const py::capsule table = py::module_::import("spcore._blas").attr("table");
    Index reported = 0;
    auto poll = [&](Index done) {
        py::gil_scoped_acquire hold;
        if (PyErr_CheckSignals() != 0) throw py::error_already_set();
        if (!progress.is_none() && done > reported) progress(done - reported);
        reported = done;
    };
    Context context(*table.get_pointer<BlasTable>(), threads, poll);
    {
        py::gil_scoped_release release;
        kernel(context);
    }
    poll(context.done());
}

}  // namespace spm

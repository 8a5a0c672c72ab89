// Checked views of NumPy and SciPy arguments. A failed check is a ValueError naming the argument.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <cmath>
#include <initializer_list>
#include <string>

#include "kernels/common/views.hpp"

namespace spm {
namespace py = pybind11;

// Contiguous, aligned input of the right type is not copied; only safe casts are made.
template <class T>
using Array = py::array_t<T, int{py::array::c_style} | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;
using Doubles = Array<double>;
using Indices = Array<Index>;

constexpr Index kAny = -1;

inline void require(bool condition, const std::string& message) {
    if (!condition) throw py::value_error(message);
}

inline void check_shape(const py::array& array, std::initializer_list<Index> shape,
                        const std::string& name) {
    bool fits = array.ndim() == static_cast<py::ssize_t>(shape.size());
    py::ssize_t axis = 0;
    for (Index size : shape) fits = fits && (array.shape(axis++) == size || size == kAny);
    if (fits) return;
    std::string wanted;
    for (Index size : shape) {
        wanted += (wanted.empty() ? "" : ", ") + (size == kAny ? "any" : std::to_string(size));
    }
    throw py::value_error(name + " must have shape (" + wanted + "), not " +
                          std::string(py::str(array.attr("shape"))));
}

// The data of a finite array of the given shape.
inline const double* finite(const Doubles& array, std::initializer_list<Index> shape,
                            const std::string& name) {
    check_shape(array, shape, name);
    const double* data = array.data();
    bool good = true;
    for (py::ssize_t i = 0, size = array.size(); i < size; ++i) good &= std::isfinite(data[i]);
    if (!good) throw py::value_error(name + " must be finite");
    return data;
}

inline Matrix<const double> finite_matrix(const Doubles& array, Index rows, Index columns,
                                          const std::string& name) {
    const double* data = finite(array, {rows, columns}, name);
    return {data, array.shape(0), array.shape(1)};
}

// The data of an array of the given shape whose values lie in [0, limit).
inline const Index* indices(const Indices& array, std::initializer_list<Index> shape, Index limit,
                            const std::string& name) {
    check_shape(array, shape, name);
    const Index* data = array.data();
    bool good = true;
    for (py::ssize_t i = 0, size = array.size(); i < size; ++i) {
        good &= data[i] >= 0 && data[i] < limit;
    }
    if (!good) throw py::value_error(name + " must lie in [0, " + std::to_string(limit) + ")");
    return data;
}

// The data of the `groups + 1` offsets that cut `total` items into consecutive groups.
inline const Index* offsets(const Indices& array, Index groups, Index total,
                            const std::string& name) {
    const Index* data = indices(array, {groups == kAny ? kAny : groups + 1}, total + 1, name);
    const Index size = array.size();
    require(
        size > 0 && data[0] == 0 && data[size - 1] == total && std::is_sorted(data, data + size),
        name + " must rise from 0 to " + std::to_string(total));
    return data;
}

// A SciPy CSR matrix, checked, and kept alive while a kernel reads `view`.
class CsrArgument {
  public:
    CsrArgument(const py::object& matrix, Index rows, Index columns, const std::string& name) {
        if (!py::hasattr(matrix, "indptr") ||
            std::string(py::str(matrix.attr("format"))) != "csr" ||
            py::len(matrix.attr("shape")) != 2) {
            throw py::type_error(name + " must be a SciPy CSR matrix");
        }
        const auto shape = matrix.attr("shape").cast<std::pair<Index, Index>>();
        require(
            (rows == kAny || shape.first == rows) && (columns == kAny || shape.second == columns),
            name + " has the wrong shape, " + std::string(py::str(matrix.attr("shape"))));
        start_ = Indices(matrix.attr("indptr"));
        column_ = Indices(matrix.attr("indices"));
        value_ = Doubles(matrix.attr("data"));
        view = {shape.first, shape.second,
                offsets(start_, shape.first, column_.size(), name + ".indptr"),
                indices(column_, {kAny}, shape.second, name + ".indices"),
                finite(value_, {column_.size()}, name)};
    }

    Csr view;

  private:
    Indices start_, column_;
    Doubles value_;
};

}  // namespace spm

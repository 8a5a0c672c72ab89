// Non-owning views of the caller's arrays.
#pragma once

#include <cstdint>

namespace spm {

using Index = std::int64_t;

// A row-major matrix; to BLAS it is its own transpose.
template <class T>
struct Matrix {
    T* data;
    Index rows, columns;
    T* operator[](Index row) const { return data + row * columns; }
};

// Compressed sparse rows: row i holds entries start[i] to start[i + 1].
struct Csr {
    Index rows, columns;
    const Index* start;
    const Index* column;
    const double* value;
};

}  // namespace spm

#pragma once

#include "kernels/common/context.hpp"

namespace spm {

// Probes multiplied together: one row of them fills two cache lines.
constexpr Index kProbes = 32;

// D = E M E' - diag(own) + A H A', where E and A give each row's zone and store. Rows are sorted
// by zone. D is never formed: a product costs one pass over M, H and the rows.
struct Dependence {
    Csr zone_weights;         // M, zones x zones
    const double* own;        // zones
    const Index* zone_start;  // zones + 1; zone z holds rows zone_start[z] to zone_start[z + 1]
    const Index* store;       // rows
    Csr store_weights;        // H, stores x stores
};

// The moments of Barry and Pace's (1999) series. For k < terms:
//
//     x <- D x,    moments[k][p] = probes[., p]' x[., p]
//
// probes, x  (rows x kProbes); single precision errs far less than the sampling does
// moments    (terms x kProbes)
void power_moments(Context& context, const Dependence& d, const float* probes, float* x,
                   Index terms, double* moments);

}  // namespace spm

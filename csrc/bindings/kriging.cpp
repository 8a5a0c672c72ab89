#include "bindings/arrays.hpp"
#include "bindings/call.hpp"
#include "kernels/kriging/chain.hpp"
#include "kernels/kriging/dense.hpp"
#include "kernels/kriging/distance.hpp"
#include "kernels/kriging/low_rank.hpp"

namespace spm::kriging {
namespace {

Kernel read_kernel(const std::string& name) {
    if (name == "bessel") return Kernel::kBessel;
    if (name == "exponential") return Kernel::kExponential;
    require(name == "matern32", "kernel must be 'bessel', 'exponential' or 'matern32'");
    return Kernel::kMatern32;
}

double extent_of(Points points) {
    double radius = 0;
    for (Index i = 0; i < points.rows; ++i) {
        radius = std::max(radius, std::hypot(points[i][0], points[i][1]));
    }
    return 2 * radius;
}

// The markets, with their retailers as a table (the dense path) or as H' and W (the low-rank one).
class SpaceArgument {
  public:
    SpaceArgument(Doubles points, const std::string& kernel) : points_(std::move(points)) {
        view.points = finite_matrix(points_, kAny, 2, "points");
        require(view.points.rows > 0, "points must not be empty");
        view.extent = extent_of(view.points);
        view.kernel = read_kernel(kernel);
    }

    static SpaceArgument dense(Doubles points, const std::string& kernel, Doubles table,
                               double reach) {
        SpaceArgument space(std::move(points), kernel);
        const Index n = space.view.points.rows;
        const double* values = finite(table, {kAny, kAny, n * (n + 1) / 2}, "table");
        require(table.shape(1) > 0 && reach > 0 && reach < 20, "table must have terms and a reach");
        space.view.table = {values, table.shape(0), table.shape(1), reach};
        space.matrix_ = std::move(table);
        return space;
    }

    static SpaceArgument factored(Doubles points, const std::string& kernel,
                                  const py::object& shares, const Doubles& influence) {
        SpaceArgument space(std::move(points), kernel);
        space.low_rank = true;
        const CsrArgument argument(shares, space.view.points.rows, kAny, "shares");
        const Csr& h = argument.view;
        for (Index i = 0; i < h.rows; ++i) {
            const Index *first = h.column + h.start[i], *last = h.column + h.start[i + 1];
            require(std::adjacent_find(first, last, std::greater_equal<>()) == last,
                    "shares.indices must rise in each row");
        }
        const double* w = finite(influence, {h.columns, h.columns}, "influence");
        run_kernel(1, [&](Context& context) { space.view.shares = {context.blas, h, w}; });
        return space;
    }

    // Every theta between these two must be one that the kernels can take.
    void check(const Theta& low, const Theta& high) const {
        const double most = view.table.panels ? std::tanh(view.table.reach) + 1e-12 : 1;
        require(low[kInteraction] > -most && high[kInteraction] < most,
                "the interaction is out of range");
        require(low[kScale] >= 0 && low[kRetailer] >= 0 && low[kDistance] >= 0,
                "scales and standard deviations must not be negative");
        require(low[kIndependent] > 0, "sigma_independent must be positive");
        if (high[kDistance] == 0) return;
        const bool bessel = view.kernel == Kernel::kBessel;
        require(bessel || !low_rank, "only the Bessel kernel has low rank");
        require(!bessel || high[kScale] * view.extent <= kMostPhase, "the frequency is too high");
    }

    Space view{};
    bool low_rank = false;

  private:
    Doubles points_, matrix_;
};

Doubles bind_correlations(const Doubles& points, const Doubles& others, const std::string& kernel,
                          double scale, int threads) {
    const Points left = finite_matrix(points, kAny, 2, "points");
    const Points right = finite_matrix(others, kAny, 2, "others");
    const Kernel kind = read_kernel(kernel);
    require(std::isfinite(scale) && scale > 0, "scale must be positive and finite");
    Doubles result({left.rows, right.rows});
    double* out = result.mutable_data();
    run_kernel(threads,
               [&](Context& context) { correlations(context, kind, scale, left, right, out); });
    return result;
}

Index bind_rank(double phase) {
    require(phase >= 0 && phase <= kMostPhase, "frequency times extent must lie in [0, 2000]");
    return bessel_rank(phase);
}

Doubles bind_features(const Doubles& points, double frequency, double extent) {
    const Points view = finite_matrix(points, kAny, 2, "points");
    require(frequency >= 0 && extent_of(view) <= extent * (1 + 1e-9),
            "frequency must not be negative, and points must lie within extent / 2 of the origin");
    const Index rank = bind_rank(frequency * extent);
    Doubles result({view.rows, rank});
    double* out = result.mutable_data();
    run_kernel(1, [&](Context&) { bessel_features(view, frequency, 1, rank, out); });
    return result;
}

// ln|Lambda| and Lambda^-1 values, as the sampler computes them.
py::tuple bind_solve(const SpaceArgument& space, const Doubles& parameters, const Doubles& values) {
    Theta theta;
    std::copy_n(finite(parameters, {kSlots}, "theta"), kSlots, theta.data());
    space.check(theta, theta);
    const auto in = finite_matrix(values, space.view.points.rows, kAny, "values");
    require(in.columns > 0, "values must have a column");
    Doubles result({in.rows, in.columns});
    double *out = result.mutable_data(), logdet = 0;
    run_kernel(1, [&](Context& context) {
        if (space.low_rank) {
            Factors field(context.blas, space.view);
            field.set(theta);
            Woodbury inverse(context.blas);
            inverse.factor_or_throw({&field});
            inverse.solve(in.data, in.columns, out);
            logdet = inverse.logdet();
            return;
        }
        Cholesky root(context.blas);
        root.shape(in.rows);
        DenseCovariance(context.blas, space.view).add(theta, root);
        root.factor_or_throw();
        Vector precision(in.rows * in.rows);
        root.invert(precision.data());
        context.blas.gemm('N', 'N', in.columns, in.rows, in.rows, 1, in.data, in.columns,
                          precision.data(), in.rows, 0, out, in.columns);
        logdet = root.logdet();
    });
    return py::make_tuple(logdet, result);
}

std::vector<Prior> read_priors(const SpaceArgument& space, const Equation& equation,
                               const Doubles& table) {
    const auto rows = finite_matrix(table, equation.gamma_at() + equation.controls, 5, "priors");
    std::vector<Prior> priors;
    for (Index p = 0; p < rows.rows; ++p) {
        Prior prior{rows[p][0], rows[p][1], rows[p][2], rows[p][3], rows[p][4]};
        if (prior.sd == 0) prior.lower = prior.upper = prior.mean;
        const bool overlaps = std::max(prior.lower, prior.mean - 3 * prior.sd) <=
                              std::min(prior.upper, prior.mean + 3 * prior.sd);
        require(prior.sd >= 0 && (overlaps || p >= equation.phi_at(0)),
                "a prior's sd must not be negative, and its bulk must reach between its ends");
        priors.push_back(prior);
    }
    require(priors[Equation::kRho].lower > -1 && priors[Equation::kRho].upper < 1,
            "rho must lie in (-1, 1)");
    for (Index k = -1; k < equation.fields; ++k) {
        Theta low, high;
        for (int slot = 0; slot < kSlots; ++slot) {
            const Prior& prior = priors[(k < 0 ? 0 : equation.theta_at(k)) + slot];
            low[slot] = prior.lower;
            high[slot] = prior.upper;
        }
        space.check(low, high);
    }
    return priors;
}

py::tuple bind_sample(const SpaceArgument& space, const Doubles& response,
                      const Array<bool>& observed, const Doubles& regressors,
                      const Doubles& covariates, const Indices& covariate_start,
                      const Doubles& priors, Index warmup, Index draws, Index kept,
                      const Indices& seeds, int threads, const py::object& progress) {
    Equation equation{};
    const Index n = equation.markets = space.view.points.rows;
    equation.response = finite(response, {n, kAny}, "response");
    const Index periods = equation.periods = response.shape(1), cells = equation.cells();
    require(periods >= 2, "response must have at least two periods");
    check_shape(observed, {n, periods}, "observed");
    // A NumPy bool may hold any byte.
    const auto* bytes = reinterpret_cast<const unsigned char*>(observed.data());
    const auto seen = std::make_unique<bool[]>(cells);
    std::transform(bytes, bytes + cells, seen.get(), [](unsigned char byte) { return byte != 0; });
    equation.observed = seen.get();
    for (Index i = 0; i < n; ++i) {
        require(std::count(&seen[i * periods], &seen[i * periods] + periods, true) > 0,
                "every market must have an observed period");
    }

    const double* x = finite(regressors, {kAny, n, periods}, "regressors");
    const Vector ones(cells, 1.0);
    equation.columns = {ones.data()};
    for (Index k = 0; k < regressors.shape(0); ++k) equation.columns.push_back(x + k * cells);
    equation.covariates = finite_matrix(covariates, kAny, n, "covariates");
    equation.covariate_start =
        offsets(covariate_start, kAny, equation.covariates.rows, "covariate_start");
    equation.fields = covariate_start.size() - 1;
    equation.controls = regressors.shape(0) + 1 - std::max<Index>(equation.fields, 1);
    require(equation.controls >= 0 && (equation.fields > 0 || equation.controls == 0),
            "regressors must have a panel for each field after the first");
    equation.priors = read_priors(space, equation, priors);

    constexpr Index kMostSweeps = 1'000'000'000;
    require(warmup >= 0 && warmup <= kMostSweeps && draws > 0 && draws <= kMostSweeps,
            "warmup and draws are out of range");
    require(kept >= 0 && kept <= draws, "kept must lie between 0 and draws");
    check_shape(seeds, {kAny}, "seeds");
    const Index chains = seeds.size(), parameters = equation.priors.size();
    const Index width = equation.fields * n + std::count(seen.get(), seen.get() + cells, false);
    const py::object empty = py::module_::import("numpy").attr("empty");
    Doubles values(empty(py::make_tuple(chains, draws, parameters)));
    Doubles states(empty(py::make_tuple(chains, kept, width)));
    double *value_rows = values.mutable_data(), *state_rows = states.mutable_data();
    const Index* seed = seeds.data();
    auto run = [&](Context& context) {
        context.parallel_for(chains, [&](Index chain, int) {
            const auto make = space.low_rank ? low_rank_chain : dense_chain;
            make(context, space.view, equation, {warmup, draws, kept}, seed[chain])
                ->run(value_rows + chain * draws * parameters, state_rows + chain * kept * width);
        });
    };
    run_kernel(threads, run, progress);
    return py::make_tuple(values, states);
}

}  // namespace
}  // namespace spm::kriging

PYBIND11_MODULE(_kriging, module) {
    using namespace spm::kriging;
    pybind11::class_<SpaceArgument>(module, "Space")
        .def_static("dense", &SpaceArgument::dense)
        .def_static("factored", &SpaceArgument::factored);
    module.def("correlations", &bind_correlations);
    module.def("bessel_rank", &bind_rank);
    module.def("bessel_features", &bind_features);
    module.def("solve", &bind_solve);
    module.def("sample", &bind_sample);
}

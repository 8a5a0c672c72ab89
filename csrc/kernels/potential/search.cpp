#include "kernels/potential/search.hpp"

#include <utility>

namespace spm::potential {
namespace {

// Log-likelihoods this close are a tie, which the simpler model wins.
constexpr double kTie = 1e-6;
constexpr Index kLarge = 5000, kPilotNeighbors = 25;

// Enough for a summit that is only a start, or only the other side of a likelihood ratio.
constexpr double kSlack = 1e-3;

bool competes(const Summit& summit) { return summit.top.at[kRange] != kNever; }

// What the stages of one fit share.
struct Search {
    Bounds bounds;
    Lengths lengths;
    decltype(&climb_newton) climb;
    Index twins;  // outlets with sales, less their addresses

    // If outlets at one address can be fitted exactly, the likelihood rises without limit as the
    // noise vanishes. Such a spike is judged as if it had stopped at a tenth of the variance.
    double merit(const Summit& summit) const {
        const Evaluation& top = summit.top;
        const bool spike =
            bounds.is_free(kMix) && bounds.low[kMix] > 0 && top.at[kMix] == bounds.low[kMix];
        return top.loglik - (spike ? twins * std::log(0.1 / top.noise) / 2 : 0.0) +
               kTie * (!competes(summit) + (top.noise == 1));
    }

    void sort(std::vector<Summit>& summits) const {
        std::stable_sort(summits.begin(), summits.end(),
                         [&](const Summit& a, const Summit& b) { return merit(a) > merit(b); });
    }
};

Index count_twins(const Points& points) {
    std::vector<Place> places(points.size);
    for (Index i = 0; i < points.size; ++i) places[i] = points[i];
    std::sort(places.begin(), places.end());
    return places.end() - std::unique(places.begin(), places.end());
}

// Without competition its range and shape stay where they are.
Bounds around(const Position& at, const Bounds& bounds) {
    return at[kRange] == kNever ? bounds.holding(kRange, kNever).holding(kShape, at[kShape])
                                : bounds;
}

Vector spaced(double low, double high, Index count) {
    if (!(low < high)) return {low};
    Vector values(count, high);
    for (Index k = 0; k + 1 < count; ++k) values[k] = low + (high - low) * k / (count - 1);
    return values;
}

// The more outlets, the costlier a point of the grid and the fewer the modes.
std::array<Vector, 4> grid_axes(const Likelihood& likelihood, const Bounds& bounds,
                                const Lengths& lengths) {
    const int size = (likelihood.n > Outlets::kSmall) + (likelihood.n > kLarge);
    const Vector shares[] = {
        {likelihood.twins ? 0.06 : 0.001, 0.25, 0.6, 0.92}, {0.05, 0.5, 0.92}, {0.4}};
    const Index field_ranges[] = {8, 6, 4};
    const double per_log[] = {4.5, 4.0, 2.5};
    std::array<Vector, 4> axes;
    for (int axis = 0; axis < 4; ++axis) {
        if (!bounds.is_free(axis)) axes[axis] = {bounds.low[axis]};
    }
    if (bounds.is_free(kMix)) {
        for (double share : shares[size]) axes[kMix].push_back(likelihood.variances.mix(share));
    }
    if (bounds.is_free(kFieldRange)) {
        const double least =
            size ? lengths.spacing : std::sqrt(lengths.spacing * lengths.shortest) / 2;
        axes[kFieldRange] = spaced(std::log(least), std::log(lengths.diameter / (1 + 2 * size)),
                                   field_ranges[size]);
    }
    if (bounds.is_free(kRange)) {
        // Far below the usual spacing few pairs compete, and the likelihood changes slowly.
        const double low = bounds.low[kRange], high = bounds.high[kRange];
        const double bend = std::clamp(std::log(lengths.spacing / 16), low, high);
        const double density =
            per_log[size] *
            (bounds.is_free(kShape) ? 1 : std::clamp(std::exp(bounds.low[kShape] / 2), 0.5, 3.0));
        axes[kRange] = spaced(low, bend, 2 + std::min<Index>((bend - low) * density / 2.5, 24));
        axes[kRange].pop_back();
        for (double value : spaced(bend, high, 2 + static_cast<Index>((high - bend) * density))) {
            axes[kRange].push_back(value);
        }
    }
    if (bounds.is_free(kShape)) {
        axes[kShape] =
            size == 2 ? spaced(0, std::log(2.5), 2) : spaced(std::log(0.5), std::log(8), 5);
    }
    return axes;
}

struct Peak {
    Position at;
    double loglik;
};

// The points of a grid (the last axis fastest) that no neighbour along an axis exceeds, best first.
std::vector<Peak> peaks_of(const std::array<Vector, 4>& axes, const Vector& values) {
    std::vector<Peak> peaks;
    for (Index k = 0; k < static_cast<Index>(values.size()); ++k) {
        Peak peak{{}, values[k]};
        bool highest = values[k] > kNever;
        Index stride = 1;
        for (int axis = 4; axis-- > 0; stride *= axes[axis].size()) {
            const Index count = axes[axis].size(), place = k / stride % count;
            peak.at[axis] = axes[axis][place];
            highest &= place == 0 || values[k] > values[k - stride] + 1e-9;
            highest &= place + 1 == count || values[k] + 1e-9 >= values[k + stride];
        }
        if (highest) peaks.push_back(peak);
    }
    std::stable_sort(peaks.begin(), peaks.end(),
                     [](const Peak& a, const Peak& b) { return a.loglik > b.loglik; });
    return peaks;
}

// A plateau that reaches a bound is reported at the bound: no field, or the shortest range.
Summit climb_and_settle(Likelihood& likelihood, const Search& search, const Position& start,
                        double slack) {
    Bounds bounds = around(start, search.bounds);
    Summit summit = search.climb(likelihood, start, bounds, {nullptr, slack});
    const Position edge{likelihood.variances.mix(1.0), bounds.low[kFieldRange], bounds.low[kRange]};
    for (const int axis : {kMix, kFieldRange, kRange}) {
        Position at = summit.top.at;
        const double gap = axis == kMix ? edge[axis] - at[axis] : 1.0;
        if (!bounds.is_free(axis) || at[axis] == edge[axis]) continue;
        if (gap * gap * summit.top.curvature[axis][axis] > 1) continue;
        at[axis] = edge[axis];
        if (likelihood.evaluate(at, Detail::kValue).loglik < summit.top.loglik - kTie) continue;
        bounds = bounds.holding(axis, at[axis]);
        summit = search.climb(likelihood, at, bounds, {nullptr, slack});
    }
    return summit;
}

// The summits reached from the grid's peaks, best first. If the range is free, they include the
// best without competition.
std::vector<Summit> explore(Likelihood& likelihood, const Search& search, double slack) {
    const Bounds& bounds = search.bounds;
    std::array<Vector, 4> axes = grid_axes(likelihood, bounds, search.lengths);
    std::vector<Position> columns;
    for (double range : axes[kRange]) {
        for (double shape : axes[kShape]) columns.push_back({0, 0, range, shape});
    }
    const std::size_t competing = columns.size();
    const double plain_shape = bounds.clamp({})[kShape];
    if (bounds.is_free(kRange)) columns.push_back({0, 0, kNever, plain_shape});
    likelihood.prepare_scan(columns);
    Vector with, without;
    for (double mix : axes[kMix]) {
        for (double field_range : axes[kFieldRange]) {
            const Vector values = likelihood.scan({mix, field_range});
            with.insert(with.end(), values.begin(), values.begin() + competing);
            without.insert(without.end(), values.begin() + competing, values.end());
        }
    }

    std::vector<Summit> summits;
    auto climb_from = [&](const Position& at) {
        summits.push_back(climb_and_settle(likelihood, search, at, slack));
        return search.merit(summits.back());
    };
    // A peak between the grid's points can stand this far above them.
    const double margin = 2 + 0.02 * likelihood.n;
    const std::size_t most = likelihood.n > kLarge ? 3 : 8;
    auto climb_peaks = [&](const std::vector<Peak>& peaks) {
        double best = kNever;
        for (std::size_t k = 0; k < std::min(most, peaks.size()); ++k) {
            if (peaks[k].loglik > best - margin) best = std::max(best, climb_from(peaks[k].at));
        }
    };
    climb_peaks(peaks_of(axes, with));
    axes[kRange] = {kNever}, axes[kShape] = {plain_shape};
    climb_peaks(peaks_of(axes, without));

    // The best covariance may show a better range than any on the grid did.
    for (int round = 0; round < 4 && !summits.empty() && columns.size() > 1; ++round) {
        search.sort(summits);
        Position at = summits[0].top.at;
        const Vector values = likelihood.scan(at);
        const Index k = std::max_element(values.begin(), values.end()) - values.begin();
        if (!(values[k] > summits[0].top.loglik + 10 * kTie + slack)) break;
        at[kRange] = columns[k][kRange], at[kShape] = columns[k][kShape];
        climb_from(at);
    }
    search.sort(summits);
    return summits;
}

// Climbs exactly those rough summits that could be the best, and the best without competition.
std::vector<Summit> finish(Likelihood& likelihood, const Search& search,
                           const std::vector<Summit>& rough, bool dense) {
    std::vector<Summit> summits;
    bool plain_done = false;
    double previous = kNever;
    for (const Summit& summit : rough) {
        const Evaluation& top = summit.top;
        const bool repeated =
            std::abs(top.loglik - std::exchange(previous, top.loglik)) < 3 * kSlack;
        const bool close = search.merit(summit) > search.merit(rough[0]) - 2;
        if (!top.valid() || !((close && !repeated) || (!competes(summit) && !plain_done))) continue;
        plain_done |= !competes(summit);
        if (!close && !dense) {  // without competition only the covariance can have been rough
            summits.push_back(summit);
            continue;
        }
        const Bounds near = around(top.at, search.bounds);
        const double slack = close ? 0.0 : kSlack;
        summits.push_back(
            search.climb(likelihood, top.at, near, {dense ? &top.curvature : nullptr, slack}));
        if (dense && !summits.back().converged) {
            summits.back() =
                search.climb(likelihood, summits.back().top.at, near, {nullptr, slack});
        }
    }
    search.sort(summits);
    return summits;
}

}  // namespace

Outlets::Outlets(Context& context, const Points& all, Index observed, bool matern, Index neighbors,
                 Lengths lengths)
    : observed_(all.head(observed)),
      all_tree_(all),
      observed_tree_(observed == all.size ? all_tree_ : Tree(observed_)),
      matern_(matern),
      exact_(neighbors == 0),
      lengths_(lengths),
      twins_(count_twins(observed_)) {
    if (exact_ && observed <= kSmall) return;
    const NeighborSearch finder(observed_);
    const Index width = std::min(exact_ ? kPilotNeighbors : neighbors, observed - 1);
    order_ = finder.max_min_order(context);
    neighbors_ = finder.earlier(context, order_, std::max<Index>(width, 1));
}

Bounds Outlets::bounds(const Request& request) const {
    const Pair mix = request.variances.mix_bounds();
    const double shortest = std::log(lengths_.shortest), diameter = std::log(lengths_.diameter);
    // At its least range, competition between the closest two addresses is e^-16 (or e^-4, at the
    // least shape), and so is the field's correlation.
    const double fall = std::log(16.0), shape = std::max(request.shape.value_or(0.5), 0.1);
    Bounds result{{mix[0], shortest - fall, shortest - fall / shape, std::log(0.25)},
                  {mix[1], diameter + std::log(10.0), diameter, std::log(8.0)}};
    const std::optional<double> held[] = {{}, request.field_range, request.range, request.shape};
    for (int axis = 1; axis < 4; ++axis) {
        if (held[axis]) result = result.holding(axis, *held[axis] ? std::log(*held[axis]) : kNever);
    }
    if (request.range == 0.0 && !request.shape) result = result.holding(kShape, 0);
    if (request.variances.sigma_field == 0.0 && !request.field_range) {
        result = result.holding(kFieldRange, std::log(lengths_.spacing));
    }
    return result;
}

std::unique_ptr<Covariance> Outlets::covariance(Context& context, bool exact) const {
    return exact ? dense_covariance(context, observed_, matern_)
                 : vecchia_covariance(context, observed_, matern_, order_, neighbors_);
}

// Built outside the lock, which must not be held while a checkpoint waits for Python.
std::shared_ptr<const DistanceHistogram> Outlets::histogram(Context& context) const {
    std::unique_lock<std::mutex> hold(histogram_lock_);
    if (histogram_) return histogram_;
    hold.unlock();
    auto built = std::make_shared<const DistanceHistogram>(context, all_tree_, observed_tree_,
                                                           lengths_.shortest);
    hold.lock();
    return histogram_ = built;
}

Fit Outlets::fit(Context& context, const Request& request) const {
    Fit result{{}, bounds(request)};
    const Bounds& box = result.bounds;
    const Search search{box, lengths_, request.em ? climb_em : climb_newton, twins_};
    const bool searches_sums = box.is_free(kRange) || box.is_free(kShape) || request.rough;
    const auto binned = size() > kSmall && searches_sums ? histogram(context) : nullptr;
    const bool dense_later = exact_ && size() > kSmall;
    const double slack = binned || dense_later ? kSlack : 0.0;
    auto likelihood = [&](Covariance& engine, const DistanceHistogram* sums) {
        return Likelihood(context, engine, {all_tree_, observed_tree_, sums, twins_}, request.sales,
                          request.variances, box.is_free(kShape));
    };

    auto engine = covariance(context, exact_ && !dense_later);
    std::vector<Summit> summits;
    {
        Likelihood first = likelihood(*engine, binned.get());
        if (request.start) {
            Position at = *request.start;
            at[kMix] = request.variances.mix(at[kMix]);
            summits.push_back(search.climb(first, at, box, {nullptr, slack}));
        } else {
            summits = explore(first, search, slack);
        }
    }
    if (!request.rough && (binned || dense_later)) {
        if (dense_later) engine = covariance(context, true);
        Likelihood exact = likelihood(*engine, nullptr);
        summits = finish(exact, search, summits, dense_later);
        if (!summits.empty() && summits[0].top.information.empty()) {
            summits[0].top = exact.evaluate(summits[0].top.at, Detail::kInformation);
        }
    }
    if (!summits.empty()) result.summit = summits[0];
    const auto plain = std::find_if_not(summits.begin(), summits.end(), competes);
    if (plain != summits.end()) result.loglik_without = plain->top.loglik;
    return result;
}

Evaluation Outlets::evaluate(Context& context, const Request& request, Detail detail) const {
    const auto engine = covariance(context, exact_);
    Likelihood likelihood(context, *engine, {all_tree_, observed_tree_, nullptr, twins_},
                          request.sales, request.variances, true);
    return likelihood.evaluate(bounds(request).low, detail);
}

bool Outlets::apply_root(Context& context, double noise, double field_range, bool inverse,
                         Matrix<const double> in, double* out) const {
    const auto engine = covariance(context, exact_);
    if (!engine->factor(noise, field_range, Detail::kValue, {}).positive) return false;
    for (Index k = 0; k < in.rows; ++k) {
        context.checkpoint();
        if (inverse) {
            engine->whiten(in[k], 1, out + k * size());
        } else {
            engine->color(in[k], out + k * size());
        }
    }
    return true;
}

}  // namespace spm::potential

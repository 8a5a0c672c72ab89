#include "kernels/potential/neighbors.hpp"

#include <cmath>
#include <limits>
#include <utility>

namespace spm::potential {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// The nearest points so far, in order.
class Shortlist {
  public:
    explicit Shortlist(Index width) : found_(width, {kInfinity, -1}) {}

    // open(node) says whether a node may hold a point that admits(position) accepts.
    template <class Open, class Admits>
    void search(const Tree& tree, const Place& p, Open&& open, Admits&& admits, Index at = 0) {
        const Tree::Node& node = tree.nodes[at];
        if (!node.left) {
            for (Index i = node.begin; i < node.end; ++i) {
                const double squared = tree.points.squared_distance(i, p);
                if (squared <= found_.back().first && admits(i)) insert({squared, tree.origin[i]});
            }
            return;
        }
        std::pair near{tree.nodes[node.left].box.squared_gap(p), node.left};
        std::pair far{tree.nodes[node.right].box.squared_gap(p), node.right};
        if (far.first < near.first) std::swap(near, far);
        for (const auto& [gap, child] : {near, far}) {
            if (gap < found_.back().first && open(child)) search(tree, p, open, admits, child);
        }
    }

    void move_to(Index* row) {
        for (auto& entry : found_) *row++ = std::exchange(entry, {kInfinity, -1}).second;
    }

  private:
    void insert(std::pair<double, Index> entry) {
        if (!(entry < found_.back())) return;
        Index k = found_.size() - 1;
        for (; k > 0 && entry < found_[k - 1]; --k) found_[k] = found_[k - 1];
        found_[k] = entry;
    }

    std::vector<std::pair<double, Index>> found_;
};

// Each point's squared distance to the chosen ones (-1 once chosen), and each node's farthest.
class Gaps {
  public:
    explicit Gaps(const Tree& tree)
        : tree_(tree), gap_(tree.points.size, kInfinity), farthest_(tree.nodes.size()) {
        for (std::size_t at = 0; at < farthest_.size(); ++at) {
            farthest_[at] = {kInfinity, tree.nodes[at].begin};
        }
    }

    Index farthest() const { return farthest_[0].second; }

    void choose(Index position) {
        gap_[position] = -1;
        update(0, position, tree_.points[position]);
    }

  private:
    void update(Index at, Index position, const Place& p) {
        const Tree::Node& node = tree_.nodes[at];
        const bool holds = node.begin <= position && position < node.end;
        if (!holds && node.box.squared_gap(p) >= farthest_[at].first) return;
        if (node.left) {
            update(node.left, position, p);
            update(node.right, position, p);
            const auto &left = farthest_[node.left], &right = farthest_[node.right];
            farthest_[at] = right.first > left.first ? right : left;
            return;
        }
        std::pair<double, Index> best{-2, node.begin};
        for (Index i = node.begin; i < node.end; ++i) {
            gap_[i] = std::min(gap_[i], tree_.points.squared_distance(i, p));
            if (gap_[i] > best.first) best = {gap_[i], i};
        }
        farthest_[at] = best;
    }

    const Tree& tree_;
    Vector gap_;
    std::vector<std::pair<double, Index>> farthest_;
};

}  // namespace

NeighborSearch::NeighborSearch(const Points& points) : tree_(rounded_points(points)) {}

Points NeighborSearch::rounded_points(const Points& points) {
    corner_ = points[0];
    double squared_extent = 0;
    for (Index i = 0; i < points.size; ++i) {
        squared_extent = std::max(squared_extent, points.squared_distance(i, corner_));
    }
    if (squared_extent > 0) step_ = std::ldexp(std::sqrt(squared_extent), -24);
    Points result(points.size);
    for (Index i = 0; i < points.size; ++i) result.set(i, rounded(points[i]));
    return result;
}

Place NeighborSearch::rounded(const Place& p) const {
    Place result;
    for (int axis = 0; axis < 3; ++axis) {
        result[axis] = std::clamp(std::round((p[axis] - corner_[axis]) / step_), -1e100, 1e100);
    }
    return result;
}

std::vector<Index> NeighborSearch::max_min_order(Context& context) const {
    const Points& points = tree_.points;
    Place centre;
    for (int axis = 0; axis < 3; ++axis) {
        centre[axis] = (tree_.nodes[0].box.low[axis] + tree_.nodes[0].box.high[axis]) / 2;
    }
    Index next = 0;
    for (Index i = 0; i < points.size; ++i) {
        if (points.squared_distance(i, centre) < points.squared_distance(next, centre)) next = i;
    }
    Gaps gaps(tree_);
    std::vector<Index> order(points.size);
    for (Index k = 0; k < points.size; ++k, next = gaps.farthest()) {
        if (k % 1024 == 0) context.checkpoint();
        order[k] = tree_.origin[next];
        gaps.choose(next);
    }
    return order;
}

Neighbors NeighborSearch::earlier(Context& context, const std::vector<Index>& order,
                                  Index width) const {
    const Index n = tree_.points.size;
    std::vector<Index> turn_of(n), turn(n), first_turn(tree_.nodes.size());
    for (Index k = 0; k < n; ++k) turn_of[order[k]] = k;
    for (Index i = 0; i < n; ++i) turn[i] = turn_of[tree_.origin[i]];
    for (Index at = tree_.nodes.size(); at-- > 0;) {
        const Tree::Node& node = tree_.nodes[at];
        first_turn[at] = node.left
                             ? std::min(first_turn[node.left], first_turn[node.right])
                             : *std::min_element(turn.data() + node.begin, turn.data() + node.end);
    }
    Neighbors result{width, std::vector<Index>(n * width)};
    context.parallel_ranges(n, 1024, [&](Index begin, Index end, int) {
        Shortlist list(width);
        for (Index i = begin; i < end; ++i) {
            list.search(
                tree_, tree_.points[i], [&](Index at) { return first_turn[at] < turn[i]; },
                [&](Index j) { return turn[j] < turn[i]; });
            list.move_to(&result.index[tree_.origin[i] * width]);
        }
    });
    return result;
}

Neighbors NeighborSearch::nearest(Context& context, const Points& targets, const Index* skip,
                                  Index width) const {
    Neighbors result{width, std::vector<Index>(targets.size * width)};
    context.parallel_ranges(targets.size, 512, [&](Index begin, Index end, int) {
        Shortlist list(width);
        for (Index i = begin; i < end; ++i) {
            list.search(
                tree_, rounded(targets[i]), [](Index) { return true; },
                [&](Index j) { return !skip || tree_.origin[j] != skip[i]; });
            list.move_to(&result.index[i * width]);
        }
    });
    return result;
}

}  // namespace spm::potential

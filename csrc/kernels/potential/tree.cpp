#include "kernels/potential/tree.hpp"

#include <numeric>

namespace spm::potential {

Points::Points(Matrix<const double> rows) : Points(rows.rows) {
    for (Index i = 0; i < size; ++i) {
        set(i, {rows[i][0], rows[i][1], rows.columns > 2 ? rows[i][2] : 0.0});
    }
}

Points Points::head(Index count) const {
    Points first(count);
    for (Index i = 0; i < count; ++i) first.set(i, (*this)[i]);
    return first;
}

Tree::Tree(const Points& given, Index leaf_size) : points(given.size), origin(given.size) {
    std::iota(origin.begin(), origin.end(), Index{0});
    if (given.size) build(given, 0, given.size, leaf_size);
    for (Index i = 0; i < given.size; ++i) points.set(i, given[origin[i]]);
}

Index Tree::build(const Points& given, Index begin, Index end, Index leaf_size) {
    Box box{given[origin[begin]], given[origin[begin]]};
    for (Index i = begin; i < end; ++i) {
        const Place p = given[origin[i]];
        for (int axis = 0; axis < 3; ++axis) {
            box.low[axis] = std::min(box.low[axis], p[axis]);
            box.high[axis] = std::max(box.high[axis], p[axis]);
        }
    }
    const Index at = nodes.size(), blocks = (end - begin + leaf_size - 1) / leaf_size;
    nodes.push_back({box, begin, end, 0, 0});
    if (blocks == 1) {
        std::sort(origin.begin() + begin, origin.begin() + end);
        leaves.push_back(at);
        return at;
    }
    // The margin keeps rounding from deciding between the sides of a square.
    int widest = 0;
    for (int axis = 1; axis < 3; ++axis) {
        if (box.high[axis] - box.low[axis] > 1.0001 * (box.high[widest] - box.low[widest])) {
            widest = axis;
        }
    }
    const Vector& key = widest == 0 ? given.x : widest == 1 ? given.y : given.z;
    const Index middle = begin + blocks / 2 * leaf_size;
    std::nth_element(
        origin.begin() + begin, origin.begin() + middle, origin.begin() + end,
        [&](Index a, Index b) { return key[a] < key[b] || (key[a] == key[b] && a < b); });
    const Index left = build(given, begin, middle, leaf_size);
    const Index right = build(given, middle, end, leaf_size);
    nodes[at].left = left, nodes[at].right = right;
    return at;
}

}  // namespace spm::potential

// Points in two or three dimensions, and a k-d tree whose leaves are whole vector blocks.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "kernels/common/simd.hpp"
#include "kernels/common/views.hpp"

namespace spm::potential {

using Vector = std::vector<double>;
using Place = std::array<double, 3>;

// Targets are worked on this many at a time.
constexpr Index kBlock = 16;

SPM_INLINE double squared_length(double x, double y, double z) { return x * x + y * y + z * z; }

// Each axis is followed by a block of zeros, so that a loop may read whole blocks.
struct Points {
    explicit Points(Index count = 0)
        : size(count), x(count + kBlock), y(count + kBlock), z(count + kBlock) {}
    explicit Points(Matrix<const double> rows);

    Place operator[](Index i) const { return {x[i], y[i], z[i]}; }
    void set(Index i, const Place& p) { x[i] = p[0], y[i] = p[1], z[i] = p[2]; }
    Points head(Index count) const;

    SPM_INLINE double squared_distance(Index i, const Place& p) const {
        return squared_length(x[i] - p[0], y[i] - p[1], z[i] - p[2]);
    }

    Index size;
    Vector x, y, z;
};

struct Box {
    Place low, high;

    double squared_gap(const Box& other) const {
        double sum = 0;
        for (int axis = 0; axis < 3; ++axis) {
            const double gap =
                std::max(std::max(low[axis] - other.high[axis], other.low[axis] - high[axis]), 0.0);
            sum += gap * gap;
        }
        return sum;
    }
    double squared_gap(const Place& p) const { return squared_gap(Box{p, p}); }
    double squared_diagonal() const {
        return squared_length(high[0] - low[0], high[1] - low[1], high[2] - low[2]);
    }
};

class Tree {
  public:
    // Holds points[begin, end). Children come after their parent; a leaf has left = 0.
    struct Node {
        Box box;
        Index begin, end, left, right;
    };

    // Every leaf but the last has exactly `leaf_size` points.
    explicit Tree(const Points& given, Index leaf_size = kBlock);

    // Calls visit(leaf) for each leaf within sqrt(squared_reach) of `box`, in the tree's order.
    template <class Visit>
    void near(const Box& box, double squared_reach, Visit&& visit, Index at = 0) const {
        if (nodes.empty() || nodes[at].box.squared_gap(box) > squared_reach) return;
        if (!nodes[at].left) return visit(nodes[at]);
        near(box, squared_reach, visit, nodes[at].left);
        near(box, squared_reach, visit, nodes[at].right);
    }

    Points points;              // in the tree's order
    std::vector<Index> origin;  // points[i] is given[origin[i]]
    std::vector<Node> nodes;
    std::vector<Index> leaves;

  private:
    Index build(const Points& given, Index begin, Index end, Index leaf_size);
};

}  // namespace spm::potential

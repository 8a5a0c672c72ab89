// A mixture of Student distributions fitted to a chain's past, to propose from.
#pragma once

#include "kernels/kriging/problem.hpp"
#include "kernels/kriging/random.hpp"

namespace spm::kriging {

// Only the first `dimensions` elements of a point count.
using Point = std::array<double, kSlots>;

class Mixture {
  public:
    // `floor` is the least standard deviation along each axis.
    void fit(const std::vector<Point>& points, int dimensions, const Point& floor);
    bool empty() const { return parts_.empty(); }

    Point draw(Random& random) const;
    // Up to a constant.
    double log_density(const Point& point) const;
    // A symmetric step from `point`: `length` times a draw with one part's covariance.
    Point step(Random& random, const Point& point, double length) const;

  private:
    struct Part {
        double weight = 1, determinant = 1;  // of `root`
        Point mean{};
        std::array<Point, kSlots> covariance{}, root{};  // lower triangles
    };

    Part moments(const std::vector<Point>& points, const Vector& weights, const Part* overall,
                 const Point& floor) const;
    double distance(const Part& part, const Point& point) const;  // Mahalanobis, squared
    double density(const Part& part, const Point& point) const;
    const Part& pick(Random& random) const;
    Point scatter(Random& random, const Part& part, Point centre, double length) const;

    int dimensions_ = 0;
    std::vector<Part> parts_;
};

}  // namespace spm::kriging

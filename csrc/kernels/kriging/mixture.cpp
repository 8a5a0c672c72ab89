#include "kernels/kriging/mixture.hpp"

#include <algorithm>
#include <cmath>

namespace spm::kriging {
namespace {

constexpr int kFreedom = 10;  // even
constexpr Index kPointsPerPart = 300, kMostParts = 6;
constexpr int kRounds = 15;
// Each part's covariance leans on the overall one as if on this many points.
constexpr double kLean = 10;
// More parts, each this much wider than the last, reach the tails that the warm-up missed.
constexpr double kWideWeights[] = {0.07, 0.03}, kWideStretch = 1.7;

}  // namespace

Mixture::Part Mixture::moments(const std::vector<Point>& points, const Vector& weights,
                               const Part* overall, const Point& floor) const {
    Part part;
    double total = 1e-9;
    for (std::size_t i = 0; i < points.size(); ++i) {
        total += weights[i];
        for (int a = 0; a < dimensions_; ++a) part.mean[a] += weights[i] * points[i][a];
    }
    for (double& mean : part.mean) mean /= total;
    for (std::size_t i = 0; i < points.size(); ++i) {
        for (int a = 0; a < dimensions_; ++a) {
            const double weighted = weights[i] * (points[i][a] - part.mean[a]);
            for (int b = 0; b <= a; ++b) {
                part.covariance[a][b] += weighted * (points[i][b] - part.mean[b]);
            }
        }
    }
    part.weight = total / points.size();
    for (int a = 0; a < dimensions_; ++a) {
        for (int b = 0; b <= a; ++b) {
            double& entry = part.covariance[a][b];
            entry = overall ? (entry + kLean * overall->covariance[a][b]) / (total + kLean)
                            : entry / total + (a == b ? floor[a] * floor[a] : 0);
            double rest = entry;
            for (int k = 0; k < b; ++k) rest -= part.root[a][k] * part.root[b][k];
            part.root[a][b] =
                a == b ? std::sqrt(std::max(rest, 1e-10 * entry)) : rest / part.root[b][b];
        }
        part.determinant *= part.root[a][a];
    }
    return part;
}

void Mixture::fit(const std::vector<Point>& points, int dimensions, const Point& floor) {
    dimensions_ = dimensions;
    const Index size = points.size();
    Part overall = moments(points, Vector(size, 1.0), nullptr, floor);
    const Index count = std::clamp<Index>(size / kPointsPerPart, 1, kMostParts);

    // EM, started from centres spread evenly over the chain's past.
    parts_.assign(count, overall);
    for (Index k = 0; k < count; ++k) parts_[k].mean = points[(2 * k + 1) * size / (2 * count)];
    std::vector<Vector> shares(count, Vector(size));
    for (int round = 0; round < (count > 1 ? kRounds : 1); ++round) {
        for (Index i = 0; i < size; ++i) {
            double total = 1e-300;
            for (Index k = 0; k < count; ++k) total += shares[k][i] = density(parts_[k], points[i]);
            for (Index k = 0; k < count; ++k) shares[k][i] /= total;
        }
        for (Index k = 0; k < count; ++k) parts_[k] = moments(points, shares[k], &overall, floor);
    }

    for (Part& part : parts_) part.weight *= 1 - kWideWeights[0] - kWideWeights[1];
    for (double weight : kWideWeights) {
        overall.weight = weight;
        overall.determinant *= std::pow(kWideStretch, dimensions);
        for (Point& row : overall.root) {
            for (double& entry : row) entry *= kWideStretch;
        }
        parts_.push_back(overall);
    }
}

double Mixture::distance(const Part& part, const Point& point) const {
    Point z{};
    double sum = 0;
    for (int a = 0; a < dimensions_; ++a) {
        z[a] = point[a] - part.mean[a];
        for (int b = 0; b < a; ++b) z[a] -= part.root[a][b] * z[b];
        z[a] /= part.root[a][a];
        sum += z[a] * z[a];
    }
    return sum;
}

double Mixture::density(const Part& part, const Point& point) const {
    const double base = 1 / std::sqrt(1 + distance(part, point) / kFreedom);
    double value = part.weight / part.determinant;
    for (int power = 0; power < kFreedom + dimensions_; ++power) value *= base;
    return value;
}

double Mixture::log_density(const Point& point) const {
    double sum = 0;
    for (const Part& part : parts_) sum += density(part, point);
    return std::log(sum);
}

const Mixture::Part& Mixture::pick(Random& random) const {
    double left = random.uniform();
    for (const Part& part : parts_) {
        if ((left -= part.weight) < 0) return part;
    }
    return parts_.back();
}

Point Mixture::scatter(Random& random, const Part& part, Point centre, double length) const {
    for (int b = 0; b < dimensions_; ++b) {
        const double z = length * random.normal();
        for (int a = b; a < dimensions_; ++a) centre[a] += part.root[a][b] * z;
    }
    return centre;
}

Point Mixture::draw(Random& random) const {
    const Part& part = pick(random);
    double chi_squared = 0;
    for (int k = 0; k < kFreedom / 2; ++k) chi_squared += 2 * random.exponential();
    return scatter(random, part, part.mean, std::sqrt(kFreedom / chi_squared));
}

Point Mixture::step(Random& random, const Point& point, double length) const {
    return scatter(random, pick(random), point, length);
}

}  // namespace spm::kriging

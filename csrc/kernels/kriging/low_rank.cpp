#include "kernels/kriging/low_rank.hpp"

#include <cmath>

#include "kernels/common/simd.hpp"
#include "kernels/kriging/distance.hpp"

namespace spm::kriging {
namespace {

SPM_VECTORIZED void scale_rows(Index rows, Index count, const double* weight, const double* in,
                               double* out) {
    for (Index i = 0; i < rows; ++i) {
#pragma omp simd
        for (Index t = 0; t < count; ++t) out[i * count + t] = weight[i] * in[i * count + t];
    }
}

}  // namespace

void Factors::set(const Theta& theta) {
    const bool same_root = retailers_ > 0 && theta[kInteraction] == theta_[kInteraction];
    const bool same_features = theta[kScale] == theta_[kScale] &&  //
                               theta[kDistance] == theta_[kDistance];
    theta_ = theta;
    retailers_ = theta[kRetailer] > 0 ? space_.shares.count() : 0;
    if (retailers_ > 0 && !same_root) {
        root_.shape(retailers_);
        space_.shares.add_precision(theta[kInteraction], root_[0], root_.lead());
        root_.factor_or_throw();
    }
    if (same_features) return;
    waves_ = theta[kDistance] > 0 ? bessel_rank(theta[kScale] * space_.extent) : 0;
    features_.resize(space_.points.rows * waves_);
    if (waves_ > 0) {
        bessel_features(space_.points, theta[kScale], theta[kDistance], waves_, features_.data());
    }
}

void Factors::project(const double* in, Index count, double* out) const {
    std::fill_n(out, retailers_ * count, 0.0);
    if (retailers_) space_.shares.gather(theta_[kRetailer], in, count, out, count);
    if (waves_ == 0) return;
    const Index n = space_.points.rows;
    out += retailers_ * count;
    if (count == 1) return blas_.gemv('N', waves_, n, 1, features_.data(), waves_, in, 0, out);
    blas_.gemm('N', 'T', count, waves_, n, 1, in, count, features_.data(), waves_, 0, out, count);
}

void Factors::expand(const double* in, Index count, double factor, double* out) const {
    if (retailers_) space_.shares.spread(factor * theta_[kRetailer], in, count, out);
    if (waves_ == 0) return;
    const Index n = space_.points.rows;
    in += retailers_ * count;
    if (count == 1) return blas_.gemv('T', waves_, n, factor, features_.data(), waves_, in, 1, out);
    blas_.gemm('N', 'N', count, n, waves_, factor, in, count, features_.data(), waves_, 1, out,
               count);
}

void Factors::multiply(const double* in, double* out) const {
    Vector latent(rank());
    project(in, 1, latent.data());
    if (retailers_) {
        root_.forward(latent.data());
        root_.backward(latent.data());
    }
    for (Index i = 0; i < space_.points.rows; ++i) out[i] = nugget() * in[i];
    expand(latent.data(), 1, 1, out);
}

void Factors::add_draws(Random& random, Index count, double* out) const {
    Vector latent(rank() * count);
    random.add_normals(rank() * count, 1, latent.data());
    if (retailers_) root_.backward(latent.data(), count);
    expand(latent.data(), count, 1, out);
    random.add_normals(space_.points.rows * count, theta_[kIndependent], out);
}

bool Woodbury::factor(std::vector<const Factors*> fields, const double* noise) {
    fields_ = std::move(fields);
    markets_ = fields_[0]->space_.points.rows;
    rank_ = 0;
    double nugget = 0;
    for (const Factors* field : fields_) {
        rank_ += field->rank();
        nugget += field->nugget();
    }
    uniform_ = noise == nullptr;
    weight_.assign(markets_, 1 / nugget);
    logdet_ = noise ? 0 : markets_ * std::log(nugget);
    for (Index i = 0; noise && i < markets_; ++i) {
        weight_[i] = 1 / (nugget + noise[i]);
        logdet_ -= std::log(weight_[i]);
    }

    core_.shape(rank_);
    Index column = 0;
    for (auto left = fields_.begin(); left != fields_.end(); column += (*left++)->rank()) {
        const Factors& field = **left;
        for (Index j = column + field.retailers_; j < column + field.rank(); ++j) core_[j][j] += 1;
        if (field.retailers_) {
            field.space_.shares.add_precision(field.theta_[kInteraction], core_[column] + column,
                                              core_.lead());
            logdet_ -= field.root_.logdet();
        }
        Index row = column;
        for (auto below = left; below != fields_.end(); row += (*below++)->rank()) {
            add_cross(**below, field, core_[column] + row);
        }
    }
    if (!core_.factor()) return false;
    logdet_ += core_.logdet();
    return true;
}

void Woodbury::factor_or_throw(std::vector<const Factors*> fields, const double* noise) {
    if (!factor(std::move(fields), noise)) {
        throw std::domain_error("a covariance matrix is singular to rounding");
    }
}

// block += G_rows' D^-1 G_columns; on the diagonal, at least its lower triangle.
void Woodbury::add_cross(const Factors& rows, const Factors& columns, double* block) {
    const RetailerShares& shares = rows.space_.shares;
    const Index lead = core_.lead();
    if (rows.retailers_ && columns.retailers_) {
        const double both = rows.theta_[kRetailer] * columns.theta_[kRetailer];
        if (uniform_) shares.add_overlap(both * weight_[0], block, lead);
        if (!uniform_) shares.add_overlap(both, weight_.data(), block, lead);
    }
    auto weighted_features = [&](const Factors& field) {
        scaled_.resize(markets_ * field.waves_);
        scale_rows(markets_, field.waves_, weight_.data(), field.features_.data(), scaled_.data());
        return scaled_.data();
    };
    if (rows.waves_) {
        const double* weighted = weighted_features(rows);
        double* below = block + rows.retailers_;
        if (columns.retailers_) {
            shares.gather(columns.theta_[kRetailer], weighted, rows.waves_, below, lead);
        }
        blas_.gemm('N', 'T', rows.waves_, columns.waves_, markets_, 1, weighted, rows.waves_,
                   columns.features_.data(), columns.waves_, 1, below + columns.retailers_ * lead,
                   lead);
    }
    if (&rows == &columns || !rows.retailers_ || !columns.waves_) return;
    latent_.assign(rows.retailers_ * columns.waves_, 0.0);
    shares.gather(rows.theta_[kRetailer], weighted_features(columns), columns.waves_,
                  latent_.data(), columns.waves_);
    for (Index j = 0; j < columns.waves_; ++j) {
        double* column = block + (columns.retailers_ + j) * lead;
        for (Index r = 0; r < rows.retailers_; ++r) column[r] += latent_[r * columns.waves_ + j];
    }
}

const double* Woodbury::reduce(const double* in, Index count) {
    if (!uniform_) {
        scaled_.resize(markets_ * count);
        scale_rows(markets_, count, weight_.data(), in, scaled_.data());
        in = scaled_.data();
    }
    latent_.resize(rank_ * count);
    double* part = latent_.data();
    for (const Factors* field : fields_) {
        field->project(in, count, part);
        part += field->rank() * count;
    }
    for (double& value : latent_) value *= pending();
    core_.forward(latent_.data(), count);
    return in;
}

void Woodbury::restore(Index count, double factor, double* out) {
    core_.backward(latent_.data(), count);
    const double* part = latent_.data();
    for (const Factors* field : fields_) {
        field->expand(part, count, factor, out);
        part += field->rank() * count;
    }
}

void Woodbury::solve(const double* in, Index count, double* out) {
    reduce(in, count);
    if (uniform_) {
        scale_rows(markets_, count, weight_.data(), in, out);
        return restore(count, -weight_[0], out);
    }
    std::copy_n(in, markets_ * count, out);
    restore(count, -1, out);
    scale_rows(markets_, count, weight_.data(), out, out);
}

double Woodbury::trace(const double* in, Index count) {
    const double* scaled = reduce(in, count);
    return pending() * dot(markets_ * count, in, scaled) -
           dot(rank_ * count, latent_.data(), latent_.data());
}

void Woodbury::gram(const double* in, Index count, double* out) {
    const double* scaled = reduce(in, count);
    blas_.gemm('N', 'T', count, count, markets_, pending(), in, count, scaled, count, 0, out,
               count);
    blas_.gemm('N', 'T', count, count, rank_, -1, latent_.data(), count, latent_.data(), count, 1,
               out, count);
}

void Woodbury::add_structure(Random& random, const double* in, Index count, double* out) {
    reduce(in, count);
    random.add_normals(rank_ * count, 1, latent_.data());
    restore(count, 1, out);
}

}  // namespace spm::kriging

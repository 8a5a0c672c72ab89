#include "kernels/sparse/selected_inverse.hpp"

#include <numeric>

namespace spm {
namespace {

// Columns first..first+width of a lower triangle, dense on `rows`, which begin with those columns.
struct Supernode {
    Index first, width;
    std::vector<Index> rows;
    std::vector<double> block;  // column-major, rows.size() x width
    Index height() const { return static_cast<Index>(rows.size()); }
};

// The smallest pattern that holds both matrices and is closed under elimination.
std::vector<Supernode> find_supernodes(const Csr& factor, const Csr& wanted) {
    const Index n = factor.rows;
    std::vector<std::vector<Index>> inherited(n);
    std::vector<Index> seen(n, -1), rows;
    std::vector<Supernode> nodes;
    for (Index j = 0; j < n; ++j) {
        rows.clear();
        auto add = [&](Index i) {
            if (i < j) throw std::invalid_argument("an entry lies above the diagonal");
            if (seen[i] != j) rows.push_back(i);
            seen[i] = j;
        };
        add(j);
        for (const Csr* matrix : {&factor, &wanted}) {
            for (Index p = matrix->start[j]; p < matrix->start[j + 1]; ++p) add(matrix->column[p]);
        }
        for (Index i : inherited[j]) add(i);
        std::vector<Index>().swap(inherited[j]);
        const Index size = static_cast<Index>(rows.size());

        Supernode* last = nodes.empty() ? nullptr : &nodes.back();
        if (last && last->height() - last->width == size && last->rows[last->width] == j) {
            ++last->width;
        } else {
            std::sort(rows.begin(), rows.end());
            nodes.push_back({j, 1, rows, {}});
            last = &nodes.back();
        }
        if (size > 1) {
            auto below = last->rows.begin() + last->width;
            inherited[*below].insert(inherited[*below].end(), below, last->rows.end());
        }
    }
    return nodes;
}

// The lower triangle of Z_II, from the supernodes already inverted.
void gather(const std::vector<Supernode>& nodes, const std::vector<Index>& node_of,
            const Index* rows, Index count, std::vector<Index>& offset, double* out) {
    Index current = -1;
    for (Index c = 0; c < count; ++c) {
        const Supernode& node = nodes[node_of[rows[c]]];
        if (node_of[rows[c]] != current) {
            current = node_of[rows[c]];
            for (Index r = c, p = rows[c] - node.first; r < count; ++r) {
                while (node.rows[p] != rows[r]) ++p;
                offset[r] = p;
            }
        }
        const double* column = node.block.data() + (rows[c] - node.first) * node.height();
        for (Index r = c; r < count; ++r) out[c * count + r] = column[offset[r]];
    }
}

}  // namespace

void selected_inverse(Context& context, const Csr& factor, const Csr& wanted, double* out) {
    std::vector<Supernode> nodes = find_supernodes(factor, wanted);
    std::vector<Index> node_of(factor.rows), place(factor.rows), offset(factor.rows);
    std::vector<double> z_below, y;
    const Blas& blas = context.blas;

    for (Index s = static_cast<Index>(nodes.size()) - 1; s >= 0; --s) {
        context.checkpoint();
        Supernode& node = nodes[s];
        const Index width = node.width, height = node.height(), below = height - width;
        for (Index r = 0; r < height; ++r) place[node.rows[r]] = r;
        node.block.assign(height * width, 0.0);
        double* block = node.block.data();
        for (Index c = 0, j = node.first; c < width; ++c, ++j) {
            node_of[j] = s;
            for (Index p = factor.start[j]; p < factor.start[j + 1]; ++p) {
                block[c * height + place[factor.column[p]]] = factor.value[p];
            }
        }

        y.resize(below * width);
        for (Index c = 0; c < width; ++c) {
            std::copy_n(block + c * height + width, below, y.data() + c * below);
        }
        if (below) blas.trsm('R', 'N', below, width, block, height, y.data(), below);
        if (!blas.potri(width, block, height)) throw std::domain_error("the factor is singular");
        if (below) {
            z_below.resize(below * below);
            gather(nodes, node_of, node.rows.data() + width, below, offset, z_below.data());
            blas.symm('L', below, width, -1.0, z_below.data(), below, y.data(), below, 0.0,
                      block + width, height);
            blas.gemm('T', 'N', width, width, below, -1.0, y.data(), below, block + width, height,
                      1.0, block, height);
        }

        for (Index c = 0, j = node.first; c < width; ++c, ++j) {
            for (Index p = wanted.start[j]; p < wanted.start[j + 1]; ++p) {
                out[p] = block[c * height + place[wanted.column[p]]];
            }
        }
    }
}

}  // namespace spm

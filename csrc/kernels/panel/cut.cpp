#include "kernels/panel/cut.hpp"

#include <numeric>

namespace spm {
namespace {

// Calls visit(site, site_of) for each row of the result; site_of[z] is -1 outside its area.
template <class Visit>
void each_site(Context& context, Index zones, Index areas, const Index* area_start,
               const Index* zone, Visit&& visit) {
    std::vector<std::vector<Index>> lookups(std::min<Index>(context.threads, areas));
    context.parallel_ranges(areas, 64, [&](Index begin, Index end, int worker) {
        std::vector<Index>& site_of = lookups[worker];
        site_of.resize(zones, -1);
        for (Index a = begin; a < end; ++a) {
            const Index first = area_start[a], last = area_start[a + 1];
            for (Index site = first; site < last; ++site) site_of[zone[site]] = site;
            for (Index site = first; site < last; ++site) visit(site, site_of.data());
            for (Index site = first; site < last; ++site) site_of[zone[site]] = -1;
        }
    });
}

}  // namespace

void count_cut_links(Context& context, const Csr& weights, Index areas, const Index* area_start,
                     const Index* zone, Index* start) {
    start[0] = 0;
    each_site(
        context, weights.rows, areas, area_start, zone, [&](Index site, const Index* site_of) {
            Index links = 0;
            for (Index p = weights.start[zone[site]]; p < weights.start[zone[site] + 1]; ++p) {
                links += site_of[weights.column[p]] >= 0;
            }
            start[site + 1] = links;
        });
    std::partial_sum(start, start + area_start[areas] + 1, start);
}

void cut_weights(Context& context, const Csr& weights, Index areas, const Index* area_start,
                 const Index* zone, bool rescale, const Index* start, Index* column,
                 double* value) {
    each_site(
        context, weights.rows, areas, area_start, zone, [&](Index site, const Index* site_of) {
            Index next = start[site];
            double sum = 0.0;
            for (Index p = weights.start[zone[site]]; p < weights.start[zone[site] + 1]; ++p) {
                if (site_of[weights.column[p]] < 0) continue;
                column[next] = site_of[weights.column[p]];
                sum += value[next++] = weights.value[p];
            }
            if (!rescale || sum == 0.0) return;
            for (Index p = start[site]; p < next; ++p) value[p] /= sum;
        });
}

}  // namespace spm

// Choosing sites among candidates. An outlet of potential u and crowding c sells u / c, so a new
// one whose competition with it is f takes u / c - u / (c + f).
#pragma once

#include "kernels/potential/competition.hpp"

namespace spm::potential {

// A set of places, and the potential at each.
struct Sites {
    const Points& points;
    const double* potential;
};

// What one more outlet at each candidate would take from the existing ones, in all.
void sales_taken(Context& context, Sites existing, const Points& candidates, const Decay& decay,
                 double* out);

struct SitingRule {
    Index most;
    double min_distance;
    bool net;  // judge a site by its sales less what it takes, not by its sales
};

// Section 4.4 of Finazzi (2013): adds the best candidate, again and again, until there are `most`
// or none scores above zero. With no `decay` nothing competes. Returns the candidates' numbers.
//
// Candidates are kept in compact groups, each with an upper bound on its best score. An opening
// changes the bounds in its neighbourhood, and a group is scored again only when its bound leads.
std::vector<Index> choose_sites(Context& context, Sites existing, Sites candidates,
                                const Decay* decay, SitingRule rule);

}  // namespace spm::potential

#include "kernels/potential/siting.hpp"

#include <limits>

namespace spm::potential {
namespace {

constexpr Index kGroup = 8 * kBlock;
constexpr double kClosed = -std::numeric_limits<double>::infinity();

struct Outlet {
    Place place;
    double potential, crowding;
};

struct BlockEffects {
    double rivalry[kBlock] = {}, taken[kBlock] = {}, nearest[kBlock];
};

template <bool kPlain>
SPM_INLINE BlockEffects effects_of(const Points& candidates, Index first,
                                   const std::vector<Outlet>& outlets, const Decay decay) {
    BlockEffects effects;
    for (double& squared : effects.nearest) squared = 1e300;
    for (const Outlet& outlet : outlets) {
        const Place p = outlet.place;
        const double crowding = outlet.crowding, sales = outlet.potential / crowding;
        for (Index l = 0; l < kBlock; ++l) {
            const double squared = candidates.squared_distance(first + l, p);
            const double f = decay.at<kPlain>(squared).f;
            effects.rivalry[l] += f;
            effects.taken[l] += sales * f / (crowding + f);
            effects.nearest[l] = lesser(effects.nearest[l], squared);
        }
    }
    return effects;
}

SPM_VECTORIZED BlockEffects block_effects(const Points& candidates, Index first,
                                          const std::vector<Outlet>& outlets, const Decay& decay) {
    return decay.shape == 1 ? effects_of<true>(candidates, first, outlets, decay)
                            : effects_of<false>(candidates, first, outlets, decay);
}

// The existing outlets in their tree's order, then those opened since.
class Network {
  public:
    Network(Context& context, Sites existing, const Decay* decay) : tree_(existing.points) {
        Vector crowding(existing.points.size, 1.0);
        if (decay) crowding = sum_decay(context, tree_, tree_, *decay, false).value;
        for (const Index i : tree_.origin) {
            outlets.push_back({existing.points[i], existing.potential[i], crowding[i]});
        }
    }

    // Calls visit(number) for each outlet within reach of the box.
    template <class Visit>
    void near(const Box& box, double reach, Visit&& visit) const {
        auto check = [&](Index begin, Index end) {
            for (Index j = begin; j < end; ++j) {
                if (box.squared_gap(outlets[j].place) <= reach * reach) visit(j);
            }
        };
        tree_.near(box, reach * reach,
                   [&](const Tree::Node& leaf) { check(leaf.begin, leaf.end); });
        check(tree_.points.size, outlets.size());
    }

    std::vector<Outlet> within(const Box& box, double reach) const {
        std::vector<Outlet> found;
        near(box, reach, [&](Index j) { found.push_back(outlets[j]); });
        return found;
    }

    std::vector<Outlet> outlets;

  private:
    const Tree tree_;
};

class Greedy {
  public:
    Greedy(Context& context, Sites existing, Sites candidates, const Decay* decay, SitingRule rule)
        : context_(context),
          network_(context, existing, decay),
          tree_(candidates.points, kGroup),
          potential_(candidates.potential),
          decay_(decay),
          rule_(rule),
          reach_(decay ? decay->reach() : 0.0),
          used_(candidates.points.size),
          groups_(tree_.leaves.size()) {
        context.parallel_for(groups_.size(), [&](Index k, int) { score(k); });
    }

    // Opens the best candidate and returns its number, or -1.
    Index next() {
        while (!groups_.empty()) {
            context_.checkpoint();
            const auto lead =
                std::max_element(groups_.begin(), groups_.end(),
                                 [](const Group& a, const Group& b) { return a.bound < b.bound; });
            if (!(lead->bound > 0)) break;
            if (lead->fresh) return open(lead->best);
            score(lead - groups_.begin());
        }
        return -1;
    }

  private:
    struct Group {
        double bound;
        Index best;
        bool fresh;  // the bound is the score of `best`
    };
    struct Change {
        Outlet before;
        double added;
    };

    void score(Index k) {
        const Tree::Node& node = tree_.nodes[tree_.leaves[k]];
        const auto outlets = network_.within(node.box, std::max(reach_, rule_.min_distance));
        // Sites exactly min_distance apart are allowed, whatever the rounding.
        const double least = rule_.min_distance * rule_.min_distance * (1 - 1e-9);
        Group group{kClosed, -1, true};
        for (Index first = node.begin; first < node.end; first += kBlock) {
            const BlockEffects effects =
                block_effects(tree_.points, first, outlets, decay_ ? *decay_ : Decay(1, 1));
            for (Index l = 0; l < std::min(kBlock, node.end - first); ++l) {
                double value = potential_[tree_.origin[first + l]];
                if (used_[first + l] || value <= 0 || effects.nearest[l] < least) continue;
                if (decay_) value = value / (1 + effects.rivalry[l]) - rule_.net * effects.taken[l];
                if (value > group.bound) group = {value, first + l, true};
            }
        }
        groups_[k] = group;
    }

    Index open(Index position) {
        Outlet opened{tree_.points[position], potential_[tree_.origin[position]], 1.0};
        used_[position] = true;
        std::vector<Change> changes;
        if (decay_) {
            network_.near({opened.place, opened.place}, reach_, [&](Index j) {
                Outlet& other = network_.outlets[j];
                const double f = (*decay_)(tree_.points.squared_distance(position, other.place));
                if (rule_.net && other.potential > 0) changes.push_back({other, f});
                other.crowding += f, opened.crowding += f;
            });
        }
        network_.outlets.push_back(opened);
        loosen_bounds(opened.place, changes);
        return tree_.origin[position];
    }

    // An opening lowers every score, except that its rivals now have less to lose. That relief is
    // greatest for the point of a group's box nearest to the rival, and at most the rival's loss.
    void loosen_bounds(const Place& opened, std::vector<Change>& changes) {
        double slight = 0;
        auto is_slight = [&](const Change& change) {
            if (change.added > 1e-5) return false;
            slight += change.before.potential * change.added / std::pow(change.before.crowding, 2);
            return true;
        };
        changes.erase(std::remove_if(changes.begin(), changes.end(), is_slight), changes.end());
        const double reach = std::max(2 * reach_, rule_.min_distance);
        context_.parallel_ranges(groups_.size(), 1024, [&](Index begin, Index end, int) {
            for (Index k = begin; k < end; ++k) {
                const Box& box = tree_.nodes[tree_.leaves[k]].box;
                if (box.squared_gap(opened) > reach * reach) continue;
                groups_[k].fresh = false;
                groups_[k].bound += slight;
                for (const auto& [rival, added] : changes) {
                    const double f = (*decay_)(box.squared_gap(rival.place));
                    const double c = rival.crowding, after = c + added;
                    groups_[k].bound +=
                        rival.potential * f * (1 / (c * (c + f)) - 1 / (after * (after + f)));
                }
            }
        });
    }

    Context& context_;
    Network network_;
    const Tree tree_;
    const double* potential_;
    const Decay* decay_;
    const SitingRule rule_;
    const double reach_;
    std::vector<char> used_;
    std::vector<Group> groups_;
};

}  // namespace

void sales_taken(Context& context, Sites existing, const Points& candidates, const Decay& decay,
                 double* out) {
    const Network network(context, existing, &decay);
    const Tree tree(candidates, kGroup);
    context.parallel_for(tree.leaves.size(), [&](Index k, int) {
        const Tree::Node& node = tree.nodes[tree.leaves[k]];
        const auto outlets = network.within(node.box, decay.reach());
        for (Index first = node.begin; first < node.end; first += kBlock) {
            const BlockEffects effects = block_effects(tree.points, first, outlets, decay);
            for (Index l = 0; l < std::min(kBlock, node.end - first); ++l) {
                out[tree.origin[first + l]] = effects.taken[l];
            }
        }
    });
}

std::vector<Index> choose_sites(Context& context, Sites existing, Sites candidates,
                                const Decay* decay, SitingRule rule) {
    Greedy greedy(context, existing, candidates, decay, rule);
    std::vector<Index> chosen;
    while (static_cast<Index>(chosen.size()) < rule.most) {
        const Index site = greedy.next();
        if (site < 0) break;
        chosen.push_back(site);
        context.checkpoint(1);
    }
    return chosen;
}

}  // namespace spm::potential

"""The search against every neighbors and decay of the paper's grid, on small, varied markets."""

import sys
import warnings

import numpy as np

import spmarket as spm
from spcore.gls import combine_gram
from spcore.gravity.strength import filter_terms
from spmarket.results.profile import GaussianProfile


def grid_best(model: spm.Gravity, counts: range) -> float:
    """Over lambda in 0, 0.01, ..., 0.99, with all dependence among customers."""
    problem = model._problem({}, "exact", 0)
    profile, lam = GaussianProfile(problem.x, problem.y, problem.names, {}), np.arange(100) / 100
    terms, best = filter_terms(lam, np.ones(100)), -np.inf
    for neighbors in counts:
        for decay in np.linspace(0, 1, 101):
            dependence = problem.market.dependence(neighbors, decay)
            roots = np.linalg.eigvals(dependence.between_zones.toarray())
            logdet = dependence.within_zones(lam) + np.log(abs(1 - lam[:, None] * roots)).sum(
                axis=1
            )
            sse = profile.regression.sse(combine_gram(dependence.lag_gram(profile.basis), terms))
            best = max(best, np.max(logdet + profile.loglik(sse)))
    return float(best)


def main(small: bool) -> None:
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    rng, gains = np.random.default_rng(0), []
    for seed in range(1 if small else 15):
        params = {
            "lambda": rng.choice([0.2, 0.6, 0.9, 0.97, 0.99]),
            "customer_weight": 1,
            "neighbors": rng.integers(1, 37),
            "decay": rng.choice([0.4, 0.8, 0.95, 1.0]),
        }
        table = spm.simulate.gravity(
            zones=50, rows=int(rng.choice([50, 130, 400])), params=params, seed=seed
        )
        model = spm.Gravity(
            table.attrs["formula"], table, dependence="customers", **table.attrs["arguments"]
        )
        gains.append(model.fit().loglik - grid_best(model, range(1, 3 if small else 37)))
        print(f"market {seed}: {gains[-1]:.2g}", flush=True)
    print(f"The search's log-likelihood less the grid's best, in {len(gains)} markets:")
    print(f"least {min(gains):.2g}, median {np.median(gains):.2g}")


if __name__ == "__main__":
    main("--small" in sys.argv)

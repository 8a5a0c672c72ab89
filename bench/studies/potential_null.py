"""How often competition is reported when there is none."""

import argparse
import warnings

import numpy as np

import spmarket as spm
from spmarket.potential.refits import likelihood_ratio, simulate_and_refit
from spmarket.potential.verdicts import CLEAR_RATIO


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    layouts, runs = (1, 10) if parser.parse_args().small else (10, 100)
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    ratios = []
    for seed in range(layouts):
        table = spm.simulate.potential(outlets=75, params={"competition_range": 0}, seed=seed)
        problem = spm.MarketPotential("sales ~ traffic", table, coords=("x", "y")).fit()._problem()
        options = {"runs": runs, "seed": seed, "executor": None, "threads": None, "progress": None}
        fits = simulate_and_refit(problem, table.attrs["params"], "newton", **options)
        ratios += map(likelihood_ratio, fits)
    print(f"{len(ratios):,} likelihood ratios of 75 outlets that do not compete")
    print(f"  95th percentile: {np.quantile(ratios, 0.95):.2f}")
    for limit in (0, 3.84, CLEAR_RATIO):
        print(f"  above {limit:g}: {np.mean(np.array(ratios) > limit):.1%}")


if __name__ == "__main__":
    main()

"""LoyaltySales' forecasts for stores that the fits have not seen."""

import argparse
import warnings

import numpy as np
import pandas as pd

import spmarket as spm

PARTS = {"penetration": spm.SpatialPanel, "visits": spm.StorePanel, "spend": spm.StorePanel}
HELD_OUT = 12


def one_programme(fitted_stores: int, seed: int) -> dict[str, float]:
    table = spm.simulate.loyalty_sales(stores=fitted_stores + HELD_OUT, zones=10, seed=seed)
    new, attrs = table[table["store"] <= HELD_OUT], table.attrs
    known = table.drop(new.index)
    # With a map of all zones, those of the stores to come are unobserved, not absent.
    zones = table.groupby("zone")[["x", "y"]].first()
    weights = spm.Weights.voronoi(zones, zones.index)
    fits = {
        name: model(
            attrs["formula"][name], known, weights=weights, **attrs["arguments"][name]
        ).fit()
        for name, model in PARTS.items()
    }
    sales = spm.LoyaltySales(**fits, households="households")
    rows, totals = sales.predict(new), sales.totals(new, draws=1000)
    actual = new.groupby("store")["sales"].sum()
    odds, visits, spend = (np.exp(fit.predict(new)["mean"]) for fit in fits.values())
    uncorrected = (new["households"] * odds / (1 + odds) * visits * spend).groupby(new["store"])
    return {
        "actual / forecast, stores": (actual / totals["mean"]).mean(),
        "actual / product of back-transformed means": (actual / uncorrected.sum()).mean(),
        "coverage, stores": actual.between(totals["lower"], totals["upper"]).mean(),
        "coverage, zones": new["sales"].between(rows["lower"], rows["upper"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="two programmes of each size")
    small = parser.parse_args().small
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for stores, programmes in ((25, 100), (100, 50)):
        seeds = range(2 if small else programmes)
        outcomes = pd.DataFrame(one_programme(stores, seed) for seed in seeds)
        print(f"\n{stores} stores fitted and {HELD_OUT} held out, {len(seeds)} programmes")
        print(outcomes.agg(["mean", "sem"]).T.round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()

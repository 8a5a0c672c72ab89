"""Bias of MarketPotential's estimates, and coverage of its 95% intervals."""

import argparse
import warnings

import numpy as np
import pandas as pd

import spcore
import spmarket as spm

NEW = 20
# outlets: runs, and the options of the fit
DESIGNS = {75: (300, {}), 500: (150, {"approximation": "vecchia"})}


def one_run(outlets: int, seed: int, options: dict) -> dict:
    """The new sites are outlets of the simulation whose sales are hidden. Their noise is drawn
    here, so that the potential behind it is known."""
    sigma = spm.simulate.potential(outlets=2).attrs["params"]["sigma"]
    table = spm.simulate.potential(outlets=outlets + NEW, params={"sigma": 0}, seed=seed)
    truth, xy = pd.Series(table.attrs["params"] | {"sigma": sigma}), table[["x", "y"]].to_numpy()
    reach = truth["competition_range"]
    potential = table["sales"].to_numpy() / spcore.competition_share(xy, reach)
    noise = np.random.default_rng([seed, 1]).normal(0, sigma, outlets)
    sales = (potential[:outlets] + noise) * spcore.competition_share(xy[:outlets], reach)
    data, new = table[:outlets].assign(sales=sales), table[outlets:]
    result = spm.MarketPotential("sales ~ traffic", data, coords=("x", "y")).fit(
        threads=1, **options
    )

    rows = {}
    for name, (lower, upper) in result.conf_int()[:-1].iterrows():
        covered = np.nan if np.isnan(lower) else lower <= truth[name] <= upper
        rows[name] = result.params[name] / truth[name] - 1, covered
    share = spcore.competition_share(xy[:outlets], reach, targets=xy[outlets:])
    for name, actual in (
        ("potential", potential[outlets:]),
        ("conditional", potential[outlets:] * share),
    ):
        found = result.predict(new, conditional=name == "conditional")
        covered = (found["lower"] <= actual) & (actual <= found["upper"])
        rows[name] = found["mean"].sum() / actual.sum() - 1, covered.mean()
    sites = result.total_potential(new, 10)
    actual = potential[sites.index] @ spcore.competition_share(xy[sites.index], reach)
    last = sites.iloc[-1]
    rows["volume of 10 sites"] = (
        last["volume"] / actual - 1,
        last["lower"] <= actual <= last["upper"],
    )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--outlets", type=int, choices=DESIGNS, help="only this size")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    for outlets in [arguments.outlets] if arguments.outlets else DESIGNS:
        runs, options = DESIGNS[outlets]
        results = [
            one_run(outlets, seed, options) for seed in range(3 if arguments.small else runs)
        ]
        bias, covered = np.array([list(rows.values()) for rows in results], dtype=float).T
        columns = {
            "median bias": np.median(bias, axis=1),
            "coverage": pd.DataFrame(covered).mean(axis=1).to_numpy(),
            "no interval": np.isnan(covered).mean(axis=1),
        }
        print(f"\n{outlets:,} outlets, {len(results)} runs {options or ''}; in percent")
        print((100 * pd.DataFrame(columns, index=list(results[0]))).round(1), flush=True)


if __name__ == "__main__":
    main()

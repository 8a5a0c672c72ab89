"""Bias and coverage of MarketKriging on data simulated at the means of the paper's Table 2.

Each data set has ten more markets and four more weeks than are fitted, and those are predicted.
Coverage uses one short chain; `convergence` runs the default fit instead, and reports R-hat.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import spmarket as spm

HELD, LATER, PRICE = 10, 4, "log(price)"
# markets, periods, retailers, data sets, sweeps of warm-up and of draws
SIZES = {"paper": (64, 104, 185, 60, 200), "large": (300, 26, 60, 10, 120)}
SMALL = (12, 8, 10, 2, 5)


def simulate(markets: int, periods: int, retailers: int, seed: int):
    data = spm.simulate.market_kriging(
        markets=markets + HELD, periods=periods + LATER, retailers=retailers, seed=seed
    )
    fitted = data[(data["market"] <= markets) & (data["week"] <= periods)]
    return data, spm.MarketKriging(data.attrs["formula"], fitted, **data.attrs["arguments"])


def one_data_set(markets: int, periods: int, retailers: int, sweeps: int, seed: int):
    """Rows of (quantity, estimate, truth, covered), and the hold-out errors."""
    data, model = simulate(markets, periods, retailers, seed)
    result = model.fit(chains=1, warmup=sweeps, draws=sweeps, seed=seed, threads=1)
    table = result.to_frame().assign(truth=pd.Series(data.attrs["params"]))
    parts = [table.rename_axis("quantity").reset_index()]

    slopes = data.groupby("market", as_index=False).first()
    found = result.predict_slopes(slopes).set_axis(["estimate", "se", "lower", "upper"], axis=1)
    kind = np.where(slopes["market"] > markets, "slope, new market", "slope, fitted market")
    parts.append(found.assign(quantity=kind, truth=slopes["true_slope"]))

    unseen, later = data["market"] > markets, data["week"] > periods
    rows = {
        "sales, new market": data[unseen & ~later].assign(price=np.nan),
        "sales, new market, price given": data[unseen & ~later],
        "sales, later weeks": data[~unseen & later].assign(price=np.nan),
        "sales, new market, later weeks": data[unseen & later].assign(price=np.nan),
    }
    new = pd.concat([own.assign(quantity=name) for name, own in rows.items()], ignore_index=True)
    found = result.predict(new).rename(columns={"mean": "estimate"})
    parts.append(found.assign(quantity=new["quantity"], truth=np.log(new["sales"])))
    outcomes = pd.concat(parts).eval("covered = lower <= truth <= upper")
    means = outcomes.groupby("quantity", sort=False)[["truth", "estimate", "covered"]].mean()
    return means, result.holdout(size=markets // 6, repeats=10, seed=seed)["mse"]


def coverage(markets: int, periods: int, retailers: int, repeats: int, sweeps: int) -> None:
    runs = [one_data_set(markets, periods, retailers, sweeps, seed) for seed in range(repeats)]
    means, errors = (pd.concat(parts) for parts in zip(*runs, strict=True))
    groups = means.groupby("quantity", sort=False)
    table = groups.mean().assign(covered_se=groups["covered"].sem())
    print(f"\n{markets} markets, {periods} weeks, {retailers} retailers; {repeats} data sets")
    print(table.to_string(float_format="{:.4g}".format))
    parameters = table[~table.index.str.contains(",")]
    print(f"All parameters: {parameters['covered'].mean():.1%} covered")
    print(errors.groupby("predictor", sort=False).mean().round(4).to_string())
    print(f"full beats near3 in {(errors['full'].values < errors['near3'].values).sum()}")


def convergence(markets: int, periods: int, retailers: int, repeats: int, **options: int) -> None:
    print("\nDefault fits: seed, the largest R-hat, the least and the median effective draws")
    for seed in range(repeats):
        checks = simulate(markets, periods, retailers, seed)[1].fit(**options).diagnostics()
        ess = checks["ess"]
        print(
            f"{seed:3} {checks['rhat'].max():.4f} {ess.min():6.0f} {ess.median():6.0f}", flush=True
        )


def main() -> None:
    parts = [*SIZES, "convergence"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", spm.ConvergenceWarning)
    if options.small:
        coverage(*SMALL)
        convergence(*SMALL[:3], 1, draws=5, warmup=5)
        return
    for part in [options.only] if options.only else parts:
        if part == "convergence":
            convergence(*SIZES["paper"][:3], 5)
        else:
            coverage(*SIZES[part])


if __name__ == "__main__":
    main()

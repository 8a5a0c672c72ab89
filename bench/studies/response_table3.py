"""Table 3 of Bronnenberg and Mahajan (2001): eight scenarios on 64 simulated markets x 4 weeks.

The noise and the price's autoregression are the table's (0.15 and 0.8), not those of the text.
Exits with 1 if a mean elasticity of a full run is further than 0.12 from -2.
"""

import argparse
import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import spmarket as spm

PRICE = "log(price)"
SHARED = {
    "Intercept": -1.0,
    PRICE: -2.0,
    "rho": 0.4,
    "sigma": 0.15,
    f"mean[{PRICE}]": 0.0,
    f"rho[{PRICE}]": 0.8,
    f"sigma[{PRICE}]": 0.03,
}
VARIED = ["lambda", "sigma_market", f"endogeneity[{PRICE}]"]


def run(params: dict[str, float], seed: int) -> dict[str, float]:
    table = spm.simulate.market_response(periods=4, variables=1, params=params, seed=seed)
    result = spm.MarketResponse(table.attrs["formula"], table, **table.attrs["arguments"]).fit()
    ols = np.polyfit(np.log(table["price"]), np.log(table["share"]), 1)[0]
    return {**result.params, "OLS": ols, "converged": result.converged}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="two runs a scenario, as a check")
    runs = 2 if parser.parse_args().small else 100
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    columns = {}
    scenarios = itertools.product((0.65, 0.9), (0.15, 0.3), (-0.1, -0.05))
    for number, values in enumerate(scenarios):
        params = SHARED | dict(zip(VARIED, values, strict=True))
        fits = pd.DataFrame([run(params, number * runs + seed) for seed in range(runs)])
        columns[values] = {**fits.mean(), "s.e. of the mean elasticity": fits[PRICE].sem()}
    means = pd.DataFrame(columns).rename_axis(columns=VARIED)
    print(f"Means of {runs} runs\n{means.round(3).to_string()}")
    return int(runs == 100 and (means.loc[PRICE] + 2).abs().max() > 0.12)


if __name__ == "__main__":
    sys.exit(main())

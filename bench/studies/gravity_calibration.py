"""Bias, and the coverage of 95% intervals, for Gravity and SpatialError on simulated data.

Predictions are for rows that were held out of the fit.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import spmarket as spm


def study(
    title: str, runs: int, model: type, simulate: Any, fixed: Any = None, **size: Any
) -> None:
    errors, covered = [], []
    for seed in range(runs):
        table = simulate(seed=seed, **size)
        truth, formula, arguments = (table.attrs[k] for k in ("params", "formula", "arguments"))
        result = model(formula, table, **arguments).fit(fixed=fixed)
        values, ends = pd.Series(truth).drop([*(fixed or [])]), result.conf_int()
        inside = (ends["lower"] <= pd.Series(truth)[ends.index]) & (
            pd.Series(truth)[ends.index] <= ends["upper"]
        )
        inside = inside.where(ends["lower"].notna())[values.index]

        new = table.sample(frac=0.01, random_state=seed)
        rest = model(formula, table.drop(new.index), **arguments)
        spatial = result.params.drop([*result._design.names, "sigma"])
        predicted, actual = rest.fit(fixed=spatial).predict(new), np.log(new["sales"])
        errors.append(
            (result.params - values)[values.index].to_dict()
            | {"prediction": (predicted["mean"] - actual).mean()}
        )
        covered.append(
            inside.to_dict()
            | {"prediction": actual.between(predicted["lower"], predicted["upper"]).mean()}
        )
    coverage = pd.DataFrame(covered).astype(float)
    table = {
        "bias": pd.DataFrame(errors).mean(),
        "coverage": coverage.mean(),
        "with an interval": coverage.notna().mean(),
    }
    print(f"\n{title}, {runs} runs\n{pd.DataFrame(table).round(3)}", flush=True)


def main(small: bool) -> None:
    warnings.simplefilter("ignore", spm.SpmarketWarning)
    share = 0.01 if small else 1
    for units in (100, 3000):
        study(
            f"SpatialError, {units:,} units",
            int(300 * share),
            spm.SpatialError,
            spm.simulate.spatial_error,
            units=units,
        )
    held = {"neighbors": 20, "decay": 0.9}
    gravity = spm.Gravity, spm.simulate.gravity
    study(
        "Gravity, 8,000 rows, 14 stores, neighbors and decay known",
        int(150 * share),
        *gravity,
        held,
    )
    study(
        "Gravity, 16,000 rows, 200 stores, neighbors and decay known",
        int(100 * share),
        *gravity,
        held,
        zones=6000,
        stores=200,
    )
    study(
        "Gravity, 1,600 rows, 60 stores, all searched",
        int(100 * share),
        *gravity,
        zones=600,
        stores=60,
    )


if __name__ == "__main__":
    main("--small" in sys.argv)

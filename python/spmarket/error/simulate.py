"""Simulated data for the spatial error regression."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spcore.autoregression import SpatialFilter
from spcore.factor import factorize
from spmarket.arguments import whole_number
from spmarket.parameters import Parameter, scale_parameter
from spmarket.simulation import random_generator, simulated_table, true_values
from spmarket.space.weights import Weights

_DEFAULTS = {"Intercept": 2.0, "log(income)": 0.6, "log(price)": -1.5, "lambda": 0.6, "sigma": 0.3}


def spatial_error(
    *, units: int = 1000, params: Mapping[str, float] | None = None, seed: int = 0
) -> pd.DataFrame:
    """Sales in `units` places whose errors depend on their Voronoi neighbours'.

    `attrs` holds the true `params`, and the `formula` and `arguments` that fit the table.
    """
    truth = true_values(_DEFAULTS, params, [Parameter("lambda", -1, 1), scale_parameter()])
    rng, ids = random_generator(seed), np.arange(1, whole_number("units", units, least=2) + 1)
    xy = rng.uniform(0, np.sqrt(units), (units, 2))
    income, price = rng.lognormal(3.8, 0.3, units), rng.lognormal(1.0, 0.15, units)
    b = SpatialFilter(Weights.voronoi(xy, ids).matrix).matrix(truth["lambda"])
    errors = factorize(b, symmetric=False).solve(rng.normal(0, truth["sigma"], units))
    level = np.exp(truth["Intercept"] + errors)
    sales = level * income ** truth["log(income)"] * price ** truth["log(price)"]
    return simulated_table(
        {
            "unit": ids,
            "x": xy[:, 0],
            "y": xy[:, 1],
            "income": income,
            "price": price,
            "sales": sales,
        },
        truth,
        "log(sales) ~ log(income) + log(price)",
        unit="unit",
        coords=("x", "y"),
    )

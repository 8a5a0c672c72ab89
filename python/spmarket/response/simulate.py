"""Simulated data for the market response model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spcore.autoregression import SpatialFilter
from spcore.factor import factorize
from spmarket.arguments import whole_number
from spmarket.exceptions import InputError
from spmarket.parameters import Parameter, scale_parameter
from spmarket.simulation import random_generator, simulated_table, true_values
from spmarket.space.weights import Weights

_COMMON = {"Intercept": -2.5, "lambda": 0.8, "sigma_market": 0.25, "rho": 0.4, "sigma": 0.1}
# All have the same share of common variance, which is how a fit of two reports them.
_KINDS = ("mean", "endogeneity", "rho", "sigma", "loading", "sigma_slope")
_VARIABLES = {
    "price": (-2.0, (0.0, -0.1, 0.7, 0.03, 0.03, 0.0)),
    "feature": (0.05, (-1.5, 0.8, 0.25, 0.6, -0.6, 0.0)),
    "display": (0.1, (-1.0, 0.6, 0.6, 0.3, -0.3, 0.0)),
    "coupon": (0.03, (-2.0, 0.0, 0.1, 0.5, -0.5, 0.0)),
}


def market_response(
    *,
    markets: int = 64,
    periods: int = 26,
    variables: int = 3,
    params: Mapping[str, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """A brand's weekly share in `markets` places, whose retailers promote it where it is strong.

    The first `variables` of price, feature, display and coupon drive it. A `sigma_slope[x]` in
    `params` makes that slope random. `attrs` holds the true `params`, and the `formula` and
    `arguments` that fit the table.
    """
    markets, periods = whole_number("markets", markets, least=3), whole_number("periods", periods)
    if whole_number("variables", variables) > len(_VARIABLES):
        raise InputError(f"variables must be at most {len(_VARIABLES)}, not {variables}.")
    columns = list(_VARIABLES)[:variables]
    terms, truth = [f"log({column})" for column in columns], _truth(columns, params)

    def each(kind: str, first: float) -> np.ndarray:
        return np.array([first, *(truth.get(f"{kind}[{term}]", 0.0) for term in terms)])

    rng, ids = random_generator(seed), np.arange(1, markets + 1)
    xy = rng.uniform(0, 100 * np.sqrt(markets), (markets, 2))
    b = SpatialFilter(Weights.voronoi(xy, ids).matrix).matrix(truth["lambda"])
    mu = factorize(b, symmetric=False).solve(rng.normal(0, truth["sigma_market"], markets))

    rho, common = each("rho", truth["rho"]), each("loading", 0.0)
    shocks = np.outer(common, common) + np.diag(each("sigma", truth["sigma"]) ** 2)
    values, origin = np.empty((markets, periods, len(rho))), np.zeros(len(rho))
    stationary = shocks / (1 - np.outer(rho, rho))
    values[:, 0] = rng.multivariate_normal(origin, stationary, markets, method="cholesky")
    for period in range(1, periods):
        fresh = rng.multivariate_normal(origin, shocks, markets, method="cholesky")
        values[:, period] = rho * values[:, period - 1] + fresh
    values += each("mean", truth["Intercept"]) + each("endogeneity", 1.0) * mu[:, None, None]
    x = values[:, :, 1:]
    departures = rng.normal(0, each("sigma_slope", 0.0)[1:], (markets, 1, variables))
    y = values[:, :, 0] + x @ [truth[term] for term in terms]
    y += ((x - x.mean(axis=(0, 1))) * departures).sum(axis=2)

    table = {
        "market": np.repeat(ids, periods),
        "week": np.tile(np.arange(1, periods + 1), markets),
        "east": np.repeat(xy[:, 0], periods),
        "north": np.repeat(xy[:, 1], periods),
        **{column: np.exp(x[:, :, j]).ravel() for j, column in enumerate(columns)},
        "share": np.exp(y).ravel(),
    }
    sloped = [term for term in terms if f"sigma_slope[{term}]" in truth]
    return simulated_table(
        table,
        truth,
        f"log(share) ~ {' + '.join(terms)}",
        market="market",
        time="week",
        coords=("east", "north"),
        **({"random_slopes": sloped} if sloped else {}),
    )


def _truth(columns: list[str], params: Mapping[str, float] | None) -> dict[str, float]:
    defaults = dict(_COMMON)
    for column in columns:
        term, (slope, values) = f"log({column})", _VARIABLES[column]
        defaults |= {term: slope} | {f"{k}[{term}]": v for k, v in zip(_KINDS, values, strict=True)}
    if len(columns) == 1:
        del defaults["loading[log(price)]"]
    ranges = []
    for name in defaults:
        if name.startswith(("lambda", "rho")):
            ranges.append(Parameter(name, -1, 1))
        elif name.startswith("sigma_"):
            ranges.append(Parameter(name, 0, closed=(True, False)))
        elif name.startswith("sigma"):
            ranges.append(scale_parameter(name))
    truth = true_values(defaults, params, ranges)
    return {name: v for name, v in truth.items() if v or not name.startswith("sigma_slope")}

"""The Lucas County house sales. Every contender starts with its weights built."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import spmarket as spm
from harness import Agreement, Answer, Case, Contender, Ratio, real_data
from peers.spatial_error import Arrays, spatialreg

FORMULA = "log(price) ~ age + I(age**2) + log(lotsize) + rooms + log(TLA) + beds"


def load() -> tuple[pd.DataFrame, spm.Weights]:
    edges = real_data("lucas_house/neighbours.csv")
    return real_data("lucas_house/houses.csv"), spm.Weights.from_edges(edges)


def ours() -> Callable[[], Answer]:
    houses, weights = load()

    def work() -> Answer:
        result = spm.SpatialError(FORMULA, houses, unit="id", weights=weights).fit()
        return {"loglik": result.loglik, "lambda": result.params["lambda"]}

    return work


def arrays() -> Arrays:
    h, weights = load()
    x = [h["age"], h["age"] ** 2, np.log(h["lotsize"]), h["rooms"], np.log(h["TLA"]), h["beds"]]
    return np.log(h["price"].to_numpy()), np.column_stack(x), weights.subset(h["id"]).matrix


def case(small: bool) -> Case:
    def peer() -> Callable[[], Answer]:
        return spatialreg(arrays(), "Matrix", 1 if small else 5, binary=True)

    return Case(
        "SpatialError, Lucas County, 25,357 rows",
        [
            Contender("spmarket", ours, backends=True, repeats=9),
            Contender("spatialreg Matrix", peer, peer=True, repeats=1),
        ],
        [
            Ratio(
                "spatialreg Matrix",
                "spmarket",
                at_least=8,
                label="SpatialError, Lucas County: spatialreg",
            )
        ],
        [Agreement("spmarket", "spatialreg Matrix", key, 1e-5) for key in ("loglik", "lambda")],
    )

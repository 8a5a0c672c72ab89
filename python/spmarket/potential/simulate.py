"""Simulated data for the market potential model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from spcore.potential.competition import competition_share
from spcore.potential.fit import KERNELS, Geometry, PotentialLikelihood
from spmarket.arguments import missing_share, whole_number
from spmarket.exceptions import check_choice
from spmarket.potential.estimation import computing, read_parameters
from spmarket.potential.model import MOST_EXACT
from spmarket.simulation import random_generator, simulated_table

_DEFAULTS = {
    "Intercept": 60.0,
    "traffic": 25.0,
    "sigma": 6.0,
    "sigma_field": 12.0,
    "field_range": 2.0,
    "competition_range": 0.4,
    "competition_shape": 1.0,
}


def market_potential(
    *,
    outlets: int = 240,
    missing: float = 0.0,
    kernel: str = "exponential",
    params: Mapping[str, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The sales of outlets scattered one to a unit of area, a share of them `missing`.

    Past 3,000 outlets the field is drawn from Vecchia's approximation with 40 neighbours. `attrs`
    holds the true `params`, and the `formula` and `arguments` that fit the table.
    """
    truth = _DEFAULTS | read_parameters(params, ["Intercept", "traffic"], "params")
    rng, n = random_generator(seed), whole_number("outlets", outlets, least=2)
    check_choice("kernel", kernel, KERNELS)
    missing = missing_share(missing)
    xy, traffic = rng.uniform(0, np.sqrt(n), (n, 2)), rng.gamma(4.0, 0.25, n)
    neighbors = None if n <= MOST_EXACT else 40
    with computing():
        likelihood = PotentialLikelihood(Geometry(xy, n, kernel, neighbors), np.zeros((n, 0)))
        errors = likelihood.errors(rng.standard_normal((1, n)), truth)[0]
        share = competition_share(xy, truth["competition_range"], truth["competition_shape"])
    sales = share * (truth["Intercept"] + truth["traffic"] * traffic + errors)
    sales[rng.permutation(n)[: round(missing * n)]] = np.nan
    options = {"kernel": kernel} if kernel != "exponential" else {}
    shape = {"shape": truth["competition_shape"]} if truth["competition_shape"] != 1 else {}
    columns = {"outlet": np.arange(1, n + 1), "x": xy[:, 0], "y": xy[:, 1], "traffic": traffic}
    return simulated_table(
        columns | {"sales": sales}, truth, "sales ~ traffic", coords=("x", "y"), **options, **shape
    )

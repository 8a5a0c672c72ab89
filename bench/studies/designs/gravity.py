"""Gravity. Predictions are for a hundredth of the rows, left out of a second fit that keeps the
first one's dependence."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions

DEPENDENCE = ["lambda", "customer_weight", "neighbors", "decay"]
KNOWN = {"neighbors": 20, "decay": 0.9}


def sample(fixed: dict[str, float], seed: int, **size: Any) -> Outcomes:
    table = spm.simulate.gravity(seed=seed, **size)
    result, new = (
        build(spm.Gravity, table).fit(fixed=fixed),
        table.sample(frac=0.01, random_state=0),
    )
    rest = build(spm.Gravity, table, table.drop(new.index)).fit(fixed=result.params[DEPENDENCE])
    return pd.concat(
        [
            of_parameters(result, table.attrs["params"]),
            of_predictions("a new pair", rest.predict(new), np.log(new["sales"])),
        ]
    )


DESIGNS = [
    Design("Gravity, 8,000 rows, 14 stores, all searched", 100, partial(sample, {})),
    Design(
        "Gravity, 12,000 rows, 100 stores, neighbors and decay known",
        100,
        partial(sample, KNOWN, zones=4500, stores=100),
    ),
]

"""SpatialError. Predictions are for a twentieth of the units, left out of a second fit."""

from functools import partial

import numpy as np
import pandas as pd

import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions


def sample(units: int, seed: int) -> Outcomes:
    table = spm.simulate.spatial_error(units=units, seed=seed)
    new = table[: units // 20]
    predicted = build(spm.SpatialError, table, table.drop(new.index)).fit().predict(new)
    return pd.concat(
        [
            of_parameters(build(spm.SpatialError, table).fit(), table.attrs["params"]),
            of_predictions("a new unit", predicted, np.log(new["sales"])),
        ]
    )


DESIGNS = [
    Design("SpatialError, 100 units", 1000, partial(sample, 100)),
    Design("SpatialError, 3,000 units", 300, partial(sample, 3000)),
]

"""Both panels, fitted to five periods less a twentieth of the cells and five of any stores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions


def sample(model: type, simulate: Callable[..., pd.DataFrame], seed: int, **size: Any) -> Outcomes:
    table = simulate(periods=6, seed=seed, **size)
    response = "sales" if "unit" in table else "visits"
    new_store = table["store"] <= 5 if "store" in table else table["unit"] < 0
    later = (table["period"] == 6) & ~new_store
    hidden = table.index.isin(table.sample(frac=0.05, random_state=0).index) & ~later & ~new_store
    known = table.assign(**{response: table[response].mask(hidden)})
    result = build(model, table, known[~later & ~new_store]).fit()

    predicted = result.predict(table[hidden | later | new_store])
    kinds = {"an unobserved cell": hidden, "the next period": later, "a new store": new_store}
    outcomes = [
        of_predictions(kind, predicted.loc[table.index[rows]], np.log(table[response][rows]))
        for kind, rows in kinds.items()
        if rows.any()
    ]
    return pd.concat([of_parameters(result, table.attrs["params"]), *outcomes])


of_units = partial(sample, spm.SpatialPanel, spm.simulate.spatial_panel)
of_stores = partial(sample, spm.StorePanel, spm.simulate.store_panel)

DESIGNS = [
    Design("SpatialPanel, 50 units", 300, partial(of_units, units=50)),
    Design("SpatialPanel, 500 units", 800, partial(of_units, units=500)),
    Design("StorePanel, 25 stores", 300, partial(of_stores, stores=30, zones=15)),
    Design("StorePanel, 100 stores", 800, partial(of_stores, stores=105, zones=15)),
]

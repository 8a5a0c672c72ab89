"""MarketResponse, with four marketing variables. The coupon is exogenous, so the coverage of its
endogeneity is one less the size of that test."""

from functools import partial

import numpy as np
import pandas as pd

import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions


def sample(markets: int, weeks: int, seed: int) -> Outcomes:
    table = spm.simulate.market_response(markets=markets, periods=weeks + 1, variables=4, seed=seed)
    known, later = table[table["week"] <= weeks], table[table["week"] > weeks]
    result = build(spm.MarketResponse, table, known).fit()
    return pd.concat(
        [
            of_parameters(result, table.attrs["params"]),
            of_predictions("next week", result.predict(later), np.log(later["share"])),
            of_predictions("a cell left out", result.predict(), np.log(known["share"])),
        ]
    )


DESIGNS = [
    Design("MarketResponse, 64 markets x 4 weeks", 600, partial(sample, 64, 4)),
    Design("MarketResponse, 400 markets x 8 weeks", 200, partial(sample, 400, 8)),
]

"""MarketKriging at the means of the paper's Table 2, from one short chain. Each sample has ten more
markets and four more weeks than are fitted, and those are predicted."""

from functools import partial

import numpy as np
import pandas as pd

import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions

NEW_MARKETS, LATER_WEEKS = 10, 4


def sample(markets: int, weeks: int, retailers: int, sweeps: int, seed: int) -> Outcomes:
    table = spm.simulate.market_kriging(
        markets=markets + NEW_MARKETS, periods=weeks + LATER_WEEKS, retailers=retailers, seed=seed
    )
    unseen, later = table["market"] > markets, table["week"] > weeks
    model = build(spm.MarketKriging, table, table[~unseen & ~later])
    result = model.fit(chains=1, warmup=sweeps, draws=sweeps, seed=seed)
    outcomes = [of_parameters(result, table.attrs["params"])]

    places = table.groupby("market", as_index=False).first()
    slopes = result.predict_slopes(places).set_axis(["mean", "se", "lower", "upper"], axis=1)
    new = places["market"] > markets
    for kind, rows in {"slope, fitted market": ~new, "slope, new market": new}.items():
        outcomes.append(of_predictions(kind, slopes[rows], places["true_slope"][rows]))

    blind = table.assign(price=np.nan)
    kinds = {
        "sales, new market": blind[unseen & ~later],
        "sales, new market, price given": table[unseen & ~later],
        "sales, later weeks": blind[~unseen & later],
        "sales, new market, later weeks": blind[unseen & later],
    }
    cells = pd.concat(kinds)
    predicted = result.predict(cells)
    for kind in kinds:
        outcomes.append(of_predictions(kind, predicted.loc[kind], np.log(cells["sales"][kind])))
    return pd.concat(outcomes)


DESIGNS = [
    Design("MarketKriging, 64 markets x 104 weeks", 60, partial(sample, 64, 104, 185, 200)),
    Design("MarketKriging, 300 markets x 26 weeks", 20, partial(sample, 300, 26, 60, 120)),
]

"""MarketPotential. The new sites are outlets of the simulation whose sales are hidden; the noise is
drawn here, so that the potential behind it is known."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spcore
import spmarket as spm
from outcomes import Design, Outcomes, build, of_parameters, of_predictions

NEW_SITES, SIGMA = 20, 6.0


def sample(outlets: int, seed: int, **options: Any) -> Outcomes:
    table = spm.simulate.potential(outlets=outlets + NEW_SITES, params={"sigma": 0}, seed=seed)
    truth, xy = table.attrs["params"] | {"sigma": SIGMA}, table[["x", "y"]].to_numpy()
    share = partial(spcore.competition_share, competition_range=truth["competition_range"])
    potential = table["sales"].to_numpy() / share(xy)
    noise = np.random.default_rng([seed, 1]).normal(0, SIGMA, outlets)
    known = table[:outlets].assign(sales=(potential[:outlets] + noise) * share(xy[:outlets]))
    result, new = build(spm.MarketPotential, table, known).fit(**options), table[outlets:]

    beside = potential[outlets:] * share(xy[:outlets], targets=xy[outlets:])
    sites = result.total_potential(new, 10)
    volume = potential[sites.index] @ share(xy[sites.index])
    return pd.concat(
        [
            of_parameters(result, truth),
            of_predictions("potential at a new site", result.predict(new), potential[outlets:]),
            of_predictions("one more outlet", result.predict(new, conditional=True), beside),
            of_predictions("the best 10 sites", sites[-1:].assign(mean=sites["volume"]), volume),
        ]
    )


DESIGNS = [
    Design("MarketPotential, 75 outlets", 600, partial(sample, 75)),
    Design("MarketPotential, 500 outlets, Vecchia", 200, partial(sample, 500, neighbors=20)),
]

"""The models, by their names on the command line. Shared code finds a family only here."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from spmarket import simulate
from spmarket.error.model import SpatialError
from spmarket.gravity.model import Gravity
from spmarket.kriging.model import MarketKriging
from spmarket.model import Model
from spmarket.panel.model import SpatialPanel, StorePanel
from spmarket.potential.model import MarketPotential
from spmarket.response.model import MarketResponse


class Family(NamedTuple):
    model: type[Model]
    simulate: Callable[..., pd.DataFrame]


FAMILIES: dict[str, Family] = {
    "error": Family(SpatialError, simulate.spatial_error),
    "gravity": Family(Gravity, simulate.gravity),
    "response": Family(MarketResponse, simulate.market_response),
    "potential": Family(MarketPotential, simulate.market_potential),
    "panel": Family(SpatialPanel, simulate.spatial_panel),
    "store-panel": Family(StorePanel, simulate.store_panel),
    "kriging": Family(MarketKriging, simulate.market_kriging),
}

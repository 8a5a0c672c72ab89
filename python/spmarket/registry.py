"""The models, by their names on the command line. Shared code finds a family only here."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import pandas as pd

from spmarket import simulate
from spmarket.error.model import SpatialError
from spmarket.gravity.model import Gravity
from spmarket.kriging.model import MarketKriging
from spmarket.kriging.retailers import Retailers
from spmarket.model import Model
from spmarket.panel.model import SpatialPanel, StorePanel
from spmarket.potential.model import MarketPotential
from spmarket.response.model import MarketResponse


class Family(NamedTuple):
    model: type[Model]
    simulate: Callable[..., pd.DataFrame]
    demo: Mapping[str, int] = {}  # sizes for the simulator, where its own would be slow


FAMILIES: dict[str, Family] = {
    "error": Family(SpatialError, simulate.spatial_error),
    "gravity": Family(Gravity, simulate.gravity),
    "panel": Family(SpatialPanel, simulate.spatial_panel),
    "store-panel": Family(StorePanel, simulate.store_panel),
    "response": Family(MarketResponse, simulate.market_response, {"periods": 12, "variables": 2}),
    "kriging": Family(
        MarketKriging, simulate.market_kriging, {"markets": 24, "periods": 40, "retailers": 36}
    ),
    "potential": Family(MarketPotential, simulate.market_potential, {"outlets": 120}),
}

# The one argument that is an object of a family's own, built from a table.
__all__ = ["FAMILIES", "Family", "Retailers"]

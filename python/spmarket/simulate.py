"""Simulated tables, one function a model.

Each table's `attrs` hold the true `params`, and the `formula` and `arguments` that fit it.
"""

from spmarket.error.simulate import spatial_error
from spmarket.gravity.simulate import gravity
from spmarket.kriging.simulate import market_kriging
from spmarket.panel.simulate import loyalty_sales, spatial_panel, store_panel
from spmarket.potential.simulate import market_potential
from spmarket.response.simulate import market_response

# The models' names on the command line.
error = spatial_error
kriging = market_kriging
panel = spatial_panel
potential = market_potential
response = market_response

__all__ = [
    "error",
    "gravity",
    "kriging",
    "loyalty_sales",
    "market_kriging",
    "market_potential",
    "market_response",
    "panel",
    "potential",
    "response",
    "spatial_error",
    "spatial_panel",
    "store_panel",
]

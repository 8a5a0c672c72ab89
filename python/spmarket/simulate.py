"""Simulated tables, one function a model.

Each table's `attrs` hold the true `params`, and the `formula` and `arguments` that fit it.
"""

from spmarket.error.simulate import spatial_error
from spmarket.gravity.simulate import gravity
from spmarket.potential.simulate import market_potential
from spmarket.response.simulate import market_response

error = spatial_error  # the model's name on the command line
potential = market_potential
response = market_response

__all__ = [
    "error",
    "gravity",
    "market_potential",
    "market_response",
    "potential",
    "response",
    "spatial_error",
]

"""Simulated tables, one function a model.

Each table's `attrs` hold the true `params`, and the `formula` and `arguments` that fit it.
"""

from spmarket.error.simulate import spatial_error
from spmarket.gravity.simulate import gravity
from spmarket.response.simulate import market_response

error = spatial_error  # the model's name on the command line
response = market_response

__all__ = [
    "error",
    "gravity",
    "market_response",
    "response",
    "spatial_error",
]

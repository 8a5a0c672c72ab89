"""Spatial models of retail sales."""

from spmarket import simulate
from spmarket.batch.many import fit_many
from spmarket.error.model import SpatialError
from spmarket.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DroppedRowsWarning,
    FailedFitWarning,
    FileWarning,
    IdentificationWarning,
    InputError,
    IslandWarning,
    SpmarketError,
    SpmarketWarning,
    WorkerWarning,
)
from spmarket.files.archive import load
from spmarket.files.read import read_table
from spmarket.gravity.model import Gravity
from spmarket.kriging.model import MarketKriging
from spmarket.kriging.retailers import Retailers
from spmarket.panel.loyalty import LoyaltySales
from spmarket.panel.model import SpatialPanel, StorePanel
from spmarket.potential.model import MarketPotential
from spmarket.response.model import MarketResponse
from spmarket.results.result import Result
from spmarket.space.moran import moran
from spmarket.space.weights import Weights

__version__ = "0.1.0"

__all__ = [
    "ApproximationWarning",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DroppedRowsWarning",
    "FailedFitWarning",
    "FileWarning",
    "Gravity",
    "IdentificationWarning",
    "InputError",
    "IslandWarning",
    "LoyaltySales",
    "MarketKriging",
    "MarketPotential",
    "MarketResponse",
    "Result",
    "Retailers",
    "SpatialError",
    "SpatialPanel",
    "SpmarketError",
    "SpmarketWarning",
    "StorePanel",
    "Weights",
    "WorkerWarning",
    "fit_many",
    "load",
    "moran",
    "read_table",
    "simulate",
]

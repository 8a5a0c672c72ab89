"""The numerical core of spmarket: arrays in, arrays out. Imports NumPy and SciPy only."""

from spcore.autoregression import exact_logdet
from spcore.gls import lag_gram
from spcore.kriging.covariance import distance_covariance, retailer_covariance
from spcore.panel.models import PanelGls, StoreGls
from spcore.potential.competition import competition_share
from spcore.potential.fit import fit_potential
from spcore.response.likelihood import ResponseLikelihood
from spcore.series import series_logdet

__all__ = [
    "PanelGls",
    "ResponseLikelihood",
    "StoreGls",
    "competition_share",
    "distance_covariance",
    "exact_logdet",
    "fit_potential",
    "lag_gram",
    "retailer_covariance",
    "series_logdet",
]

"""The numerical core of spmarket: arrays in, arrays out. Imports NumPy and SciPy only."""

from spcore.response_likelihood import ResponseLikelihood
from spcore.series import series_logdet

__all__ = [
    "ResponseLikelihood",
    "series_logdet",
]

"""The numerical core of spmarket: arrays in, arrays out. Imports NumPy and SciPy only."""

from spcore.series import series_logdet

__all__ = [
    "series_logdet",
]

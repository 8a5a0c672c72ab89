"""The numerical core of spmarket: arrays in, arrays out. Imports NumPy and SciPy only."""

__all__: list[str] = []

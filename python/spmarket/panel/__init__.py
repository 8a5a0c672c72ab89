"""Spatial random-effects panels, and sales from a loyalty programme (Hunneman, 2011)."""

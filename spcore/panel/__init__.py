"""The spatial random-effects panels of Hunneman (2011)."""

"""Who neighbours whom."""

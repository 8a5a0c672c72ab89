"""Market potential from the sales of outlets that compete."""

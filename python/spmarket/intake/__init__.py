"""From a user's table to plain arrays: formulas, ids, coordinates, periods and dropped rows."""

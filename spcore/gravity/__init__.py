"""The retail gravity model of Lee and Pace."""

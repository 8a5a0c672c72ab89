"""Kriging of sales and elasticities across markets (Bronnenberg and Sismeiro, 2002)."""

"""Brute-force references, written from the formulas and sharing no code with the packages."""

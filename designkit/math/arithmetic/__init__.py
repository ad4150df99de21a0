"""Rationals, balls and rational functions, with one linear algebra over all three."""

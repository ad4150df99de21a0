"""Checks that go beyond the nominal design: parameter ranges, and the rounding of stored coefficients."""

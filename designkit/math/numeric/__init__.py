"""Floating-point solvers and measurements. Nothing here counts as a proof."""

"""Arithmetics, algebra, solvers and provers. Nothing here knows of a plant."""

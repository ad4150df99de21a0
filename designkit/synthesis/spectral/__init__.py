"""Kalman and LQR gains by spectral factorisation: their closed forms and the symmetric root locus."""

"""Fitting a model and its noise to logs, and comparing it with others."""

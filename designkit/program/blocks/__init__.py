"""Functions from one program to another, each written once for every estimator."""

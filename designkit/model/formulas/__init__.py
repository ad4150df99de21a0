"""Formulas as a person would write them: a few named quantities, and then short lines."""

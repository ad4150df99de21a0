"""The true plant of a simulation: linear, or following its equations."""

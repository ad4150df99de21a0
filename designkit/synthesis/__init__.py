"""Ways to compute a gain, which several methods share."""

"""A program as C99. No C text stands anywhere else."""

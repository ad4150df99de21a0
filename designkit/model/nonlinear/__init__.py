"""Local observability of a plant's own equations."""

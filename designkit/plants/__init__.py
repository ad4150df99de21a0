"""The plant, and what can be said of it before any gain is chosen."""

"""Decisions about plain matrices, made with no knowledge of where they came from."""

"""A result, rendered for people."""

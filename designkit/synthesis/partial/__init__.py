"""Pole placement that leaves chosen stable modes where they are."""

"""An observer as it runs: in Python, and as a program for export."""

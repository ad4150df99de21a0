"""Numbers, names and formulas as text, LaTeX and Markdown."""

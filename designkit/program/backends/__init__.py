"""What is made of a single function: Python, machine code, and a bound on its rounding."""

"""A program as machine code, through llvmlite."""

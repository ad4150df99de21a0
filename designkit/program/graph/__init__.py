"""The closed language that every program is written in: scalar operations, arrays, conditions and bounded loops."""

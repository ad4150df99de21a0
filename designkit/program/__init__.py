"""The one program behind an estimator, which is exported, simulated, replayed, fitted, printed and bounded."""

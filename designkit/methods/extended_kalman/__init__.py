"""The extended Kalman filter: its options, its claims and its working."""

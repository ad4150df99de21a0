"""The time-varying and the extended Kalman filter, which serve as a design method and as baselines."""

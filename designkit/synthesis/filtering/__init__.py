"""Sets up a Kalman filter that keeps a covariance, as a design method or as a baseline."""

"""The Kalman filter that keeps a covariance, extended or not."""

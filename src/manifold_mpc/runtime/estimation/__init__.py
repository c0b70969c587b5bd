"""The state estimator: an extended Kalman filter, and what keeps it working."""

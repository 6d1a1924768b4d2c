"""The Kalman filter and smoother, for linear Gaussian models."""

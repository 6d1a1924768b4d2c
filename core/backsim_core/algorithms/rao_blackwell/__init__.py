"""Rao-Blackwellisation: particles for what is not linear, each with a Kalman filter."""

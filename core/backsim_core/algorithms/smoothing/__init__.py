"""Particle smoothers: past states from all the data."""

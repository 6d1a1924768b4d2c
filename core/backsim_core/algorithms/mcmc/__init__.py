"""Markov chain Monte Carlo over states and parameters."""

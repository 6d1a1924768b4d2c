"""Methods with no Monte Carlo error in the states: linear Gaussian and finite models."""

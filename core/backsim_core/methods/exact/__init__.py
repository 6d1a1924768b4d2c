"""Methods with no Monte Carlo error in the states."""

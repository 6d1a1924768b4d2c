"""The stationary distribution of some states, as expressions of the parameters."""

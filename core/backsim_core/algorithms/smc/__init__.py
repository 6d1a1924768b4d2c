"""Sequential Monte Carlo: the one forward pass, its proposals, and the sampling of ancestors."""

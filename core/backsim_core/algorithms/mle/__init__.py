"""Maximum likelihood: the iterations of each method, and the standard errors that they share."""

"""Maximum likelihood: the methods that climb, and the standard errors that they share."""

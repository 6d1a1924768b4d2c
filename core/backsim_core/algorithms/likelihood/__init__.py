"""The likelihood as a function of the parameters, and the search for a place to start."""

"""The methods that run Markov chains."""

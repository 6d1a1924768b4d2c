"""The forward-backward algorithm, for hidden Markov models with finitely many states."""

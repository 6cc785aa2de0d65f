"""Regressions in hidden states, with a Markov chain between them."""

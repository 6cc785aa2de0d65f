"""Sandwich covariances: a class for each kind, over several sources of scores."""

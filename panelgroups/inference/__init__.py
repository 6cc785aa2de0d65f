"""Covariances, bias corrections, the bootstrap and membership tests."""

"""Classifiers: per-unit moments in, labels out."""

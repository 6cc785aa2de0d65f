"""Slopes that change where a variable passes thresholds, which differ between groups."""

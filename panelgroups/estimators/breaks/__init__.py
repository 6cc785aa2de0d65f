"""Breaks in slopes, whose number and dates differ between groups."""

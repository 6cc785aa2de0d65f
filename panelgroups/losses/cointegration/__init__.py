"""Losses for integrated series."""

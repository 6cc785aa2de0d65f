"""Refits that differ from the loss that classifies."""

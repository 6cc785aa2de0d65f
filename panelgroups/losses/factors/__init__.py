"""Unobserved factors: their count, and the losses that allow for them."""

"""The public models, which wire the other parts together."""

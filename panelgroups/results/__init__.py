"""Results objects and their tables."""

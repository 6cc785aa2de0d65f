"""Event studies whose treated entities fall into groups."""

"""Columns, labels and time, from the user's frame."""

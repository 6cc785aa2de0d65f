"""Functions of a finished fit."""

"""Least squares on a Dask frame, whose rows stay with the workers."""

"""Estimators for integrated data."""

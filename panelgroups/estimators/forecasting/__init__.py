"""Forecasts of periods that a fit has not seen."""

"""From a model's plan to a frozen record of the fit."""

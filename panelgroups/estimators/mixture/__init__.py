"""The mixture of regressions."""

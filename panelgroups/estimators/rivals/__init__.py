"""The tests of whether a regression's groups are real."""

"""A problem and its views for each model."""

"""What works on the fit of any model that has the views that it needs."""

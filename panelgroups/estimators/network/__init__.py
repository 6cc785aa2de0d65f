"""Social interaction models: cross-sections with observed links."""

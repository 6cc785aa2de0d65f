"""What each unit pays for a coefficient vector."""

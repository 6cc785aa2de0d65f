"""Models that are one regression: from their data to their estimates."""

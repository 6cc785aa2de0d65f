"""What every model shares: its problem, its fit, its views and its specification."""

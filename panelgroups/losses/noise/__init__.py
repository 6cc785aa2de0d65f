"""The errors' persistence and variances, and each unit's own estimate under them."""

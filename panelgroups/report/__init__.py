"""Tables and figures from plain values."""

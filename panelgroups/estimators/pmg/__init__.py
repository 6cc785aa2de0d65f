"""The pooled mean group, with long-run coefficients that differ between groups."""

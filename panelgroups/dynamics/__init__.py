"""Responses over time: event studies, local projections, breaks and convergence."""

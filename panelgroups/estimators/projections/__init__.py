"""Local projections whose entities fall into groups."""

"""Monte Carlo tables and timings; see docs/benchmarks.rst."""

"""Kernels, linear algebra, threads and solvers. They know nothing of panels."""

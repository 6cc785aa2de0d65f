"""Settling one partition, and choosing among many."""

"""Searches for the best occupancy, one module an algorithm. Each takes a ``Problem``."""

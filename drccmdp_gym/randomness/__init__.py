"""Seeded streams, and fast draws from tables of probabilities."""

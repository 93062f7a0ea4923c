"""Anything that acts, as an actor and as an exact table."""

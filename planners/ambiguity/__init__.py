"""Ambiguity sets, one module a family."""

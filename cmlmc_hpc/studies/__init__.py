"""Repeated runs over tolerances and methods."""

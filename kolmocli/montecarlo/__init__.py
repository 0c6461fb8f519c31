"""Paths of the full equation, and their comparison with an approximation."""

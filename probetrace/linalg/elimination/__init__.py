"""Sparse factorisation and selected inversion. What depends on the pattern alone is worked out once."""

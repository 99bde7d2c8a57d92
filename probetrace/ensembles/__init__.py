"""Families of matrices, by index."""

"""Ensembles of matrices, their symmetries and splits, and their labels."""

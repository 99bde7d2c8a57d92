"""Ensembles that are a function of a seed."""

"""Traces and diagonals to a stated error, without training and without bias."""

"""Calibration, the unbiased mean, and comparisons among estimators."""

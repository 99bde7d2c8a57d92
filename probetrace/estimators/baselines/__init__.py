"""Estimators that need no training. Each returns an `Estimate`, and counts its budget in solves."""

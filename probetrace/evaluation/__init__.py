"""Labels, calibration, the unbiased mean, and comparisons with other estimators."""

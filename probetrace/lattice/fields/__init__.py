"""Gauge fields, their generation and their gauge fixing."""

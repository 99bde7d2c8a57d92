"""Operators, solvers and their compiled kernels."""

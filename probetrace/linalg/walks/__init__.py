"""Closed walks, and polynomials in the same hopping matrix: what can be known of an inverse without a solve."""

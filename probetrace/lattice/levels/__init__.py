"""Unbiased loops on each time slice, from exact closed paths and fitted levels."""

"""A grid that is kept as CSV tables."""

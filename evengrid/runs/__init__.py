"""A run as data: its frames and summary, in memory and on disk."""

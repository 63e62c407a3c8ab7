"""Figures of comparisons, runs and single states. Only this package and `study` import matplotlib."""

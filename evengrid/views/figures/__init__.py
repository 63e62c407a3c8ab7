"""Figures of runs, comparisons and single states. Only these modules and `study` import matplotlib."""

"""Measurements. `python -m benchmarks` lists and runs them; docs/performance.md has the figures."""

"""The central solvers, which see the whole grid, and what they find."""

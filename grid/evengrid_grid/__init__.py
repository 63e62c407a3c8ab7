"""The grid: its model, its files, its steady flows and its optimum.

Nothing is imported here, because agents use `sweep` and must not pay for pydantic or numpy.
"""

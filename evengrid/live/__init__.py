"""A microgrid as real processes, and the operator that watches it."""

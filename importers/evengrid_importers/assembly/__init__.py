"""A `SourceNetwork` assembled into a `Grid` (the paper's lossless model) or a `Site` (AC physics)."""

"""A grid as any format's reader leaves it, before it is assembled."""

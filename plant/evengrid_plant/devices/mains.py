"""Old place of the mains' stand-in limit."""

BEYOND_ITS_LINES = 1000.0  # LEGACY: use evengrid_grid.devices.mains.unlimited_kw
LEAST_RANGE_KW = 1e5

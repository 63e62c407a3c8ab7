"""SHIM"""

from evengrid_importers.parsed.year import Year as Year  # SHIM

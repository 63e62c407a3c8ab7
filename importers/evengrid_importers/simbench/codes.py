"""SHIM"""

from evengrid_importers.formats import simbench_code as simbench_code  # SHIM

"""SHIM"""

from evengrid.cli.grid_source import blaming as blaming  # SHIM
from evengrid.cli.live_options import add_device_options as add_device_options  # SHIM
from evengrid.cli.live_options import check_device_options as check_device_options  # SHIM

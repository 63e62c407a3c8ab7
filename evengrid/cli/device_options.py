"""SHIM"""

from evengrid.cli.grid_source import locating_errors as locating_errors  # SHIM
from evengrid.cli.live_options import add_device_options as add_device_options  # SHIM
from evengrid.cli.live_options import check_device_options as check_device_options  # SHIM

blaming = locating_errors  # SHIM

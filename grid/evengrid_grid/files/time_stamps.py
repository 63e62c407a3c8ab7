"""SHIM"""

from evengrid_grid.files.profile_times import TimeFault as TimeFault  # SHIM
from evengrid_grid.files.profile_times import seconds_from_first as seconds_from_first  # SHIM
from evengrid_grid.files.profile_times import start_of as start_of  # SHIM

"""SHIM"""

from evengrid_grid.files.profile_times import is_step_heading as is_step_heading  # noqa  # SHIM
from evengrid_grid.files.profile_times import is_time_heading as is_time_heading  # noqa  # SHIM

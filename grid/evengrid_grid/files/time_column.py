"""SHIM"""

from evengrid_grid.files.profile_times import is_step_heading as is_step_heading  # SHIM
from evengrid_grid.files.profile_times import is_time_heading as is_time_heading  # SHIM

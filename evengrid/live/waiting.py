"""SHIM"""

from evengrid.live.session import run_in_thread as run_in_thread  # SHIM

"""SHIM"""

from evengrid.cli.live_options import add_broker_options as add_broker_options  # SHIM
from evengrid.cli.live_options import add_health_option as add_health_option  # SHIM
from evengrid.cli.live_options import add_log_option as add_log_option  # SHIM
from evengrid.cli.live_options import endpoint_from as endpoint_from  # SHIM
from evengrid.cli.live_options import run_until_signal as run_until_signal  # SHIM

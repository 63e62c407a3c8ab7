"""SHIM"""

from evengrid.views.text.live import device_table as device_table  # SHIM
from evengrid.views.text.live import site_faults as site_faults  # SHIM

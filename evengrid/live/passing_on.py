"""SHIM"""

from evengrid.live.operator import forwarding_log as forwarding_log  # SHIM

passing_on = forwarding_log  # SHIM

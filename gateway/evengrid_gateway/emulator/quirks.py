"""SHIM"""

from evengrid_gateway.emulator.console import QUIRKS as QUIRKS  # SHIM

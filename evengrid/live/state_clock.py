"""SHIM"""

from evengrid.views.text.live import clock_of as clock_of  # SHIM

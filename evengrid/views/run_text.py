"""SHIM"""

from evengrid.views.text.run import print_run as print_run  # SHIM

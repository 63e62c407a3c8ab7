"""SHIM"""

from evengrid.views.comparison import compare_controllers as compare_controllers  # SHIM

"""SHIM"""

from evengrid.views.study.figures import Calendar as Calendar  # SHIM

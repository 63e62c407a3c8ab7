"""SHIM"""

from evengrid.views.figures.output import write_figures as write_figures  # SHIM

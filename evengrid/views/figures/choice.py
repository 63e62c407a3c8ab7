"""SHIM"""

from evengrid.views.figures.one_line import scene_figure as scene_figure  # SHIM
from evengrid.views.figures.overview import comparison_figure as comparison_figure  # SHIM
from evengrid.views.figures.panels import run_figure as run_figure  # SHIM

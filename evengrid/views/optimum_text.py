"""SHIM"""

from evengrid.views.text.solution import solution_story as solution_story  # SHIM

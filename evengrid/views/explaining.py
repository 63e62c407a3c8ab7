"""SHIM"""

from evengrid.views.text.solution import coupling_warning as coupling_warning  # SHIM
from evengrid.views.text.solution import optimum_story as optimum_story  # SHIM

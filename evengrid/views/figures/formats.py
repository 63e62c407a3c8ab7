"""SHIM"""

from evengrid.views.figures.output import FORMATS as FORMATS  # SHIM
from evengrid.views.figures.output import check_folder as check_folder  # SHIM
from evengrid.views.figures.output import format_of as format_of  # SHIM

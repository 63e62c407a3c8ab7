"""SHIM"""

from evengrid.views.text.tables import NOTE_WIDTH as NOTE_WIDTH  # SHIM
from evengrid.views.text.tables import laid_out as laid_out  # SHIM

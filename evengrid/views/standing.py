"""SHIM"""

from evengrid.views.against_optimum import Shortfall as Shortfall  # SHIM
from evengrid.views.against_optimum import moves_alike as moves_alike  # SHIM
from evengrid.views.against_optimum import refutes as refutes  # SHIM
from evengrid.views.against_optimum import shortfalls_of as shortfalls_of  # SHIM

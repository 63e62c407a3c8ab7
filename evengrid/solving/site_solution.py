"""SHIM"""

from evengrid.solving.optimum import MOST_SOLVES as MOST_SOLVES  # SHIM
from evengrid.solving.optimum import SiteSolution as SiteSolution  # SHIM
from evengrid.solving.optimum import optimum_of as optimum_of  # SHIM
from evengrid.solving.optimum import solve_site as solve_site  # SHIM

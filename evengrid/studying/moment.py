"""SHIM"""

from evengrid.studying.period import ScenarioTime as ScenarioTime  # SHIM
from evengrid.studying.period import moment_of as moment_of  # SHIM

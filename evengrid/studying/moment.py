"""SHIM"""

from evengrid.studying.period import ScenarioTime as ScenarioTime  # noqa  # SHIM
from evengrid.studying.period import moment_of as moment_of  # noqa  # SHIM

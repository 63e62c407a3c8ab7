"""SHIM"""

from evengrid.studying.time_steps import StepResults as Outcomes  # noqa  # SHIM

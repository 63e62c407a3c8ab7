"""SHIM"""

from evengrid.studying.time_steps import StepResults

Outcomes = StepResults  # SHIM

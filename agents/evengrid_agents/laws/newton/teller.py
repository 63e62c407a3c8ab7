"""SHIM"""

from evengrid_agents.laws.newton.law import UNSOLVED as UNSOLVED  # SHIM

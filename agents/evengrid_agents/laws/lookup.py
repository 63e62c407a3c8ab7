"""SHIM"""

from evengrid_agents.laws.law import find_law as find_law  # SHIM

"""SHIM"""

from evengrid.deploy.partition import MOST_SINGLE_AGENTS as MOST_SINGLE_AGENTS  # SHIM
from evengrid.deploy.partition import agents_per_process as agents_per_process  # SHIM
from evengrid.deploy.partition import in_groups as in_groups  # SHIM

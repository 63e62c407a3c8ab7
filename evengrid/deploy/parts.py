"""SHIM"""

from evengrid.deploy.partition import MOST_SINGLE_AGENTS as MOST_SINGLE_AGENTS  # noqa  # SHIM
from evengrid.deploy.partition import agents_per_process as agents_per_process  # noqa  # SHIM
from evengrid.deploy.partition import in_groups as in_groups  # noqa  # SHIM

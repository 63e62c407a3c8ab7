"""The services' ports and settings, and what the compose file and the Swarm stack have in common."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from evengrid_agents.config import VERBOSE_VARIABLE
from evengrid_broker.server.access import bus_user

PYTHON_IMAGE = "python:3.11-slim-bookworm"
MOSQUITTO_IMAGE = "eclipse-mosquitto:2.0"
USER_ID = 1883
"""The Mosquitto image's own user. Every service runs as it."""
HOME = "/run/evengrid"
TLS_PORT = 8883
DASHBOARD_PORT = 8050
BROKER_URL = f"mqtts://broker:{TLS_PORT}"
ALERTS = Path(__file__).with_name("alerts.yaml")
GRID_LABEL = "evengrid.grid"
USERS_LABEL = "evengrid.users"
"""The label for who started a grid, also behind sudo. Commands find a composed grid by the two labels."""

_HEALTH_FILE = "/tmp/healthy"
_CHECK_TIMES = {"interval": "5s", "timeout": "5s", "retries": 6, "start_period": "60s"}
HEALTH_FLAGS = ["--health-file", _HEALTH_FILE]
CLIENT_FLAGS = ["--broker", BROKER_URL, *HEALTH_FLAGS]
# Not Python: starting an interpreter in every container every few seconds would starve the agents.
CLIENT_HEALTH = {"test": f"find {_HEALTH_FILE} -newermt '-30 seconds' | grep -q .", **_CHECK_TIMES}
BROKER_HEALTH = {"test": "mosquitto_sub -h 127.0.0.1 -t 'evengrid/#' -E -W 4", **_CHECK_TIMES}
BROKER_COMMAND = ["/usr/sbin/mosquitto", "-c", f"{HOME}/mosquitto.conf"]
CONFINED = {"user": f"{USER_ID}:{USER_ID}", "cap_drop": ["ALL"]}
AGENT_ENVIRONMENT = {VERBOSE_VARIABLE: f"${{{VERBOSE_VARIABLE}:-}}"}
OCPP_IN_CONTAINER = ["--ocpp-listen", "0.0.0.0"]
"""The published port decides who reaches the gateway."""
GATEWAY_STOP_S = 15
"""A gateway gets this long to stop, since it first leaves the devices at their fallback."""
GATEWAY_STOP = {"stop_grace_period": f"{GATEWAY_STOP_S}s"}


class AgentService(NamedTuple):
    name: str
    mounts: dict[str, str]
    """Where in the container each bus's folder lies."""

    @property
    def command(self) -> list[str]:
        return ["agent", *self.mounts.values(), *CLIENT_FLAGS]


def agent_service(buses: Sequence[str]) -> AgentService:
    users = [bus_user(bus) for bus in buses]
    first = users[0]
    if len(users) == 1:
        return AgentService(name=first, mounts={first: HOME})
    name = f"buses-from-{first.removeprefix('bus-')}"
    return AgentService(name=name, mounts={user: f"{HOME}/{user}" for user in users})


def as_yaml(heading: str, document: dict[str, Any]) -> str:
    """The document as YAML under a comment. What several services share is written once, as an anchor."""
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=110, allow_unicode=True)
    # Name each anchor after the key that first holds it.
    for key, anchor in re.findall(r"(\w+): &(id\d+)", text):
        number = anchor.removeprefix("id").lstrip("0")
        text = re.sub(rf"(?<=[&*]){anchor}\b", f"{key}-{number}", text)
    return textwrap.indent(heading, "# ") + "\n" + text

"""The agents whose own account says that they cannot do their work."""

from collections.abc import Mapping

from msgspec import Struct

from evengrid_agents.laws.newton.teller import UNSOLVED
from evengrid_broker.protocol.telemetry import Status


class AgentAlarms(Struct, frozen=True, kw_only=True):
    """Each holds the ids of buses."""

    cut_off: list[str]
    """Not yet at their fallback."""
    at_fallback: list[str]
    unsolved: list[str]


def agent_alarms(statuses: Mapping[str, Status]) -> AgentAlarms:
    online = {bus: status for bus, status in statuses.items() if status.online}
    return AgentAlarms(
        cut_off=[bus for bus, status in online.items() if status.alone == "holding"],
        at_fallback=[bus for bus, status in online.items() if status.alone == "fallback"],
        unsolved=[bus for bus, status in online.items() if status.why and status.why[0] == UNSOLVED],
    )

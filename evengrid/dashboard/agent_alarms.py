"""The agents whose own account says that they cannot do their work."""

from collections.abc import Mapping

from msgspec import Struct

from evengrid_broker.protocol.telemetry import Status


class AgentAlarms(Struct, frozen=True, kw_only=True):
    """Each holds the ids of buses."""

    cut_off: list[str]
    """Not yet at their fallback."""
    at_fallback: list[str]
    unsolved: list[str]


def agent_alarms(statuses: Mapping[str, Status]) -> AgentAlarms:
    """A status tells of these in words alone, and each stands in place of any other account."""
    said = {bus: status.why[0] for bus, status in statuses.items() if status.online and status.why}

    def saying(start: str) -> list[str]:
        return [bus for bus, text in said.items() if text.startswith(start)]

    return AgentAlarms(
        cut_off=saying("CUT OFF:"),
        at_fallback=saying("CUT OFF, and at its fallback"),
        unsolved=saying("the solve did NOT CONVERGE"),
    )

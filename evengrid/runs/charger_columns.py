"""The columns that chargers and pausing loads add to a run's series.csv. An empty cell is an absent value."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_grid.devices.charger import Charger
from evengrid_grid.network import Network
from evengrid_grid.sessions import Charging, SessionProgress
from evengrid_grid.state import DeviceReading, State

_OF_LOADS = ("least_kw", "missed_kwh")
_OF_SESSIONS: dict[str, Callable[[float], Any]] = {
    **dict.fromkeys(("wanted_kwh", "delivered_kwh", "most_kw", "leaves_in_s"), float),
    "pauses": round,
    "is_assumed": bool,
    "plugged": bool,
}
_OF_CHARGERS = (
    "offered_a",
    "device_asked_a",
    "session_departure_hhmm",
    *(f"session_{each}" for each in _OF_SESSIONS),
)


class ChargerColumns:
    """Older runs lack all of these columns."""

    def __init__(self, network: Network) -> None:
        self._loads = {n: each for n, each in enumerate(network.devices) if each.role == "load"}
        self.headings = [
            f"{prefix}/{part.id}"
            for part in self._loads.values()
            for prefix in _OF_LOADS + _OF_CHARGERS * isinstance(part, Charger)
        ]

    def values_of(self, state: State) -> Iterator[float | None]:
        for n, part in self._loads.items():
            reading = state.devices[n]
            yield from (None if (value := getattr(reading, each)) is UNSET else value for each in _OF_LOADS)
            if isinstance(part, Charger):
                session = reading.charging.session if reading.charging else None
                clock = session.departure.replace(":", "") if session else ""
                yield reading.charging.offered_a if reading.charging else None
                yield reading.asked.current_a
                yield int(clock) if clock.isdecimal() else None
                yield from (getattr(session, each, None) for each in _OF_SESSIONS)

    def with_sessions(
        self, devices: list[DeviceReading], row: Mapping[str, str], cell: Callable[[str], float]
    ) -> list[DeviceReading]:
        """The readings with what this row says. `cell` reads the number under a heading, or raises."""
        found = list(devices)
        for n, part in self._loads.items():
            headings = {prefix: f"{prefix}/{part.id}" for prefix in _OF_LOADS + _OF_CHARGERS}
            given = {prefix: cell(heading) for prefix, heading in headings.items() if row.get(heading)}
            fields: dict[str, Any] = {each: given[each] for each in _OF_LOADS if each in given}
            if isinstance(part, Charger) and "offered_a" in given:
                session = None
                if "session_plugged" in given:
                    clock = given.get("session_departure_hhmm")
                    session = SessionProgress(
                        departure="" if clock is None else "{:02d}:{:02d}".format(*divmod(round(clock), 100)),
                        **{
                            each: kind(cell(headings[f"session_{each}"]))
                            for each, kind in _OF_SESSIONS.items()
                        },
                    )
                fields["charging"] = Charging(
                    rating=part.rating, offered_a=given["offered_a"], session=session
                )
                fields["asked"] = replace(found[n].asked, current_a=given.get("device_asked_a"))
            found[n] = replace(found[n], **fields)
        return found

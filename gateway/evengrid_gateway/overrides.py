"""Values that an outside program has put in place of the site file's, each until it expires.

The monitor and the gateway each count the time down on their own clock. So an override outlasts a restart
of either, and ends on time without a broker.
"""

from typing import NamedTuple

from msgspec.structs import replace

from evengrid_broker.protocol.telemetry import Override


class _Timed(NamedTuple):
    override: Override
    until_s: float


class Overrides:
    def __init__(self) -> None:
        self._timed: dict[tuple[str, str], _Timed] = {}

    def take(self, now_s: float, override: Override) -> None:
        """Replaces any earlier override of the same device and key."""
        self._timed[override.device, override.key] = _Timed(override, until_s=now_s + override.left_s)

    def expire(self, now_s: float) -> list[Override]:
        """Removes and returns those whose time is up."""
        ended = [key for key, each in self._timed.items() if each.until_s <= now_s]
        return [self._timed.pop(key).override for key in ended]

    def in_force(self, now_s: float) -> list[Override]:
        """Returns those that have not expired, each with the time that it has left."""
        return [
            replace(each.override, left_s=round(each.until_s - now_s, 3))
            for each in self._timed.values()
            if each.until_s > now_s
        ]

    def of(self, device: str, now_s: float) -> list[Override]:
        return [each for each in self.in_force(now_s) if each.device == device]

    def end_of(self, device: str) -> None:
        """Drops a device's overrides, as when the car that they were for has left."""
        self._timed = {key: each for key, each in self._timed.items() if each.override.device != device}

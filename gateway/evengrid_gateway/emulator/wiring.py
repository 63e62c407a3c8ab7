"""Wiring faults: the ways in which an emulated site differs from what its file says."""

from collections.abc import Mapping, Set
from typing import NamedTuple

from evengrid_gateway.point_map import WiredPart, name_of
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.network import Network
from evengrid_grid.phases import PHASES
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.site import Site

WIRING_QUIRKS = {
    "swapped:LINE": "a line's meter has changed addresses with that of another line",
    "bus:BUS": "a device is connected to another bus",
    "phase:L1": "a device has all its power on L1, L2 or L3; a balanced site shows that only in its meters",
}


class SinglePhaseFlow(NamedTuple):
    """A single-phase device's share in what an instrument measures."""

    device: str
    phase: int
    sign: float
    """The factor from the power that the device delivers to the instrument's own direction."""


class Wiring:
    def __init__(self, site: Site, quirks: Mapping[str, Set[str]]) -> None:
        """`quirks` goes by the name of a line or a device. Raises `EvengridError` for an unknown name."""
        devices = [part.id for part in site.devices]
        lines = [line.name for line in site.lines]
        buses = _arguments(quirks, "bus", parts=devices, choices=[bus.id for bus in site.buses])
        self._phases = _arguments(quirks, "phase", parts=devices, choices=list(PHASES))
        changes: dict[str, dict[str, object]] = {name: {"bus": bus} for name, bus in buses.items()}
        for name, phase in self._phases.items() if site.is_unbalanced else ():
            changes[name] = changes.get(name, {}) | {"phases": (phase,)}
        moved = tuple(part.model_copy(update=changes.get(part.id)) for part in site.devices)
        self.site = site.model_copy(update={"devices": moved})
        """The site with each device at the bus to which it is really connected."""
        self._network = Network(self.site)
        self._swaps = _arguments(quirks, "swapped", parts=lines, choices=lines)
        self._swaps |= {other: name for name, other in self._swaps.items()}

    def measured_part(self, part: WiredPart) -> WiredPart:
        """Returns the part that is really measured at this part's address."""
        if isinstance(part, SiteLine) and part.name in self._swaps:
            return next(line for line in self.site.lines if line.name == self._swaps[part.name])
        return part

    def single_phase_flows(self, part: WiredPart) -> list[SinglePhaseFlow]:
        """Returns the single-phase devices whose power passes through a part on its way to the mains."""
        return [
            SinglePhaseFlow(device=device.id, phase=PHASES.index(self._phases[device.id]), sign=sign)
            for device in self.site.devices
            if device.id in self._phases and (sign := self._sign_in(part, device.id, device.bus))
        ]

    def _sign_in(self, part: WiredPart, device: str, bus: str) -> float:
        if not isinstance(part, SiteLine):
            own = -1.0 if part.role == "load" else 1.0
            return own if name_of(part) == device else -1.0 * (part.role == "grid")
        network = self._network
        start = network.bus_index[bus]
        root = next(island[0] for island in network.forest.islands if start in island)
        path = [network.bus_ids[each] for each in network.forest.path(start, root)]
        if not (part.closed and {part.from_bus, part.to_bus} <= set(path)):
            return 0.0
        return 1.0 if path.index(part.from_bus) < path.index(part.to_bus) else -1.0


def _arguments(
    quirks: Mapping[str, Set[str]], key: str, *, parts: list[str], choices: list[str]
) -> dict[str, str]:
    """Maps each part that has the quirk `key:ARGUMENT` to that argument."""
    found = {}
    for name, its_quirks in quirks.items():
        for given, _, argument in (quirk.partition(":") for quirk in its_quirks):
            if given != key:
                continue
            if name not in parts:
                raise EvengridError(f"the quirk {key} is for one part, as in {parts[-1]}={key}:{choices[0]}")
            if argument not in choices:
                hint = suggestion(argument, choices) or f"; give one like {choices[0]}"
                raise EvengridError(f"the quirk {key} cannot take {argument[:80]!r}{hint}")
            found[name] = argument
    return found

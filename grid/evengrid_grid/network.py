"""The one form of a grid that code downstream of the files takes, whichever format it was written in.

A `Grid` (the paper's model) and a `Site` both compile into a `Network`. What a format lacks is empty: the
paper's model has no devices, voltages or circuits, and a site has no suppliers. Lists follow the file's
order of buses, lines or devices, as those of a `State` do.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.numeric import Span
from evengrid_grid.phases import ByPhase, phase_shares
from evengrid_grid.schema.circuit import Circuit, tapped
from evengrid_grid.schema.forest import Forest, forest_of, grow_forest
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import Bus, Control, Line, SiteBus, Supplier
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.tap_changer import TapChanger


@dataclass(frozen=True, kw_only=True)
class Unknowns:
    """The parts of a network that no result can vouch for."""

    unrated: list[str]
    """The lines, closed in the file, that have no rating and so may be overloaded unseen."""
    left_out: list[str]
    """The buses of an imported file that no supply reaches."""

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


class Network:
    """A grid of either format. Each list is worked out on first use, and callers must not change it."""

    def __init__(self, grid: AnyGrid) -> None:
        self.grid = grid
        """The file's own model, for writing it back and for the results of the Python API."""
        self.name = grid.name
        self.frequency_hz = grid.frequency_hz
        self.control: Control = grid.control
        self.relay = grid.relay
        self.scenario = grid.scenario
        self.buses: Sequence[Bus | SiteBus] = grid.buses
        self.lines: Sequence[Line | SiteLine] = grid.lines
        self._site = grid if isinstance(grid, Site) else None
        self._lossless = None if isinstance(grid, Site) else grid
        self.has_voltages = self._site is not None
        """Whether it runs on an AC power flow, so its states have the `ac` channels."""
        self.devices: Sequence[DevicePart] = self._site.devices if self._site else ()
        self.frequency_band_hz = self._lossless.frequency_band_hz if self._lossless else 0.0
        self._switched: tuple[list[bool], Forest] | None = None

    @cached_property
    def bus_ids(self) -> list[str]:
        return [bus.id for bus in self.buses]

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {bus: i for i, bus in enumerate(self.bus_ids)}

    @cached_property
    def line_names(self) -> list[str]:
        return [line.name for line in self.lines]

    @cached_property
    def line_ends(self) -> list[tuple[int, int]]:
        """The index of each line's from-bus and to-bus."""
        index = self.bus_index
        return [(index[line.from_bus], index[line.to_bus]) for line in self.lines]

    @cached_property
    def capacities_kw(self) -> list[float]:
        """What each line may carry; with voltages, at the nominal one and a power factor of 1."""
        return [each.capacity_kva for each in self.circuits] if self._site else self.grid.capacities_kw

    @cached_property
    def supplied(self) -> list[bool]:
        """Whether each bus has a supplier or a device."""
        return self.grid.supplied

    @cached_property
    def suppliers(self) -> dict[int, Supplier]:
        """The paper's droop inverters, by the index of their bus."""
        buses = self._lossless.buses if self._lossless else ()
        return {i: bus.supplier for i, bus in enumerate(buses) if bus.supplier}

    @cached_property
    def device_buses(self) -> list[int]:
        return [self.bus_index[device.bus] for device in self.devices]

    @cached_property
    def is_unbalanced(self) -> bool:
        """Whether any part names a phase, so that its states and readings have the `phases` channels."""
        return self._site is not None and self._site.is_unbalanced

    @cached_property
    def has_queue(self) -> bool:
        """Whether it has a charger or a load that can pause."""
        return any(each.nameplate().pauses for each in self.devices)

    @cached_property
    def device_shares(self) -> list[ByPhase]:
        """The share of each device's power on each phase, as it is wired. A car may use fewer phases."""
        return [phase_shares(device.phases) for device in self.devices]

    @cached_property
    def voltages_kv(self) -> list[float]:
        """Each bus's nominal voltage, line to line."""
        return self._site.voltages_kv if self._site else []

    @cached_property
    def bands_pu(self) -> list[Span]:
        """Each bus's lowest and highest allowed voltage."""
        return self._site.bands_pu if self._site else []

    @cached_property
    def circuits(self) -> list[Circuit]:
        """Each line's or transformer's pi model."""
        return self._site.circuits if self._site else []

    @cached_property
    def tap_changers(self) -> dict[int, TapChanger]:
        """The automatic tap changers, by the index of their line. Lists of positions follow this order."""
        lines = self._site.lines if self._site else ()
        return {k: line.tap_changer for k, line in enumerate(lines) if line.tap_changer}

    @cached_property
    def regulated_buses(self) -> list[int]:
        """The bus whose voltage each tap changer holds."""
        return [min(self.line_ends[k], key=self.voltages_kv.__getitem__) for k in self.tap_changers]

    def circuits_at(self, positions: Sequence[float]) -> list[Circuit]:
        """Each line's pi model with the taps at these positions, or without any, where they start."""
        circuits = list(self.circuits)
        for (k, changer), position in zip(self.tap_changers.items(), positions, strict=False):
            circuits[k] = tapped(circuits[k], changer, before=changer.position, after=position)
        return circuits

    @cached_property
    def unknowns(self) -> Unknowns:
        unrated = [line.name for line in self.lines if line.unrated and line.closed]
        return Unknowns(unrated=unrated, left_out=list(self.grid.left_out))

    @property
    def forest(self) -> Forest:
        """The islands with the breakers as the file has them."""
        return forest_of(self.grid)

    def forest_with(self, closed: list[bool]) -> Forest:
        """The islands with these lines closed. The last answer is kept, since breakers seldom move."""
        if self._switched is None or self._switched[0] != closed:
            lines = [(k, *ends) for k, ends in enumerate(self.line_ends) if closed[k]]
            self._switched = (list(closed), grow_forest(lines, self.supplied))
        return self._switched[1]

"""The columns that an unbalanced site adds to series.csv. A cell is empty for a value that is not known."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from evengrid_grid.network import Network
from evengrid_grid.phases import CONDUCTORS, PHASES
from evengrid_grid.state import DeviceReading, PhaseState, State


def _each(pattern: str, names: tuple[str, ...] = PHASES) -> list[str]:
    return [pattern.format(name.lower()) for name in names]


# Each table maps a field to its columns' prefixes. A field with one prefix holds a number, and no tuple.
_OF_BUSES = {
    "voltages_pu": _each("voltage_{}_pu"),
    "loads_kw": _each("load_{}_kw"),
    "loads_kvar": _each("load_{}_kvar"),
    "unbalance_factors": ["unbalance_factor"],
}
_OF_LINES = {
    "flows_kw": _each("flow_{}_kw"),
    "flows_kvar": _each("flow_{}_kvar"),
    "currents_a": _each("current_{}_a"),
    "neutral_a": ["neutral_a"],
    "loadings": _each("loading_{}", CONDUCTORS),
}
_OF_FORMERS = {"phase_kw": _each("device_{}_kw"), "phase_kvar": _each("device_{}_kvar")}
_PHASES = "device_phases"
"""The column of the phases that a device is on, as digits: 23 for L2 and L3."""
_BY_DIGIT = {phase[1]: phase for phase in PHASES}


class _Group(NamedTuple):
    """The columns of one field of one bus, line or device."""

    field: str
    position: int
    headings: list[str]

    def cells(self, value: Any) -> list[float | None]:
        if value is UNSET:
            return [None] * len(self.headings)
        return list(value) if len(self.headings) > 1 else [value]

    def value_in(self, cell: Callable[[str], float]) -> Any:
        values = tuple(map(cell, self.headings))
        return values if len(values) > 1 else values[0]


class PhaseColumns:
    def __init__(self, network: Network, lines: Mapping[str, int]) -> None:
        """`lines` has each line's index, by the name that its columns bear."""
        devices = {each.id: n for n, each in enumerate(network.devices)}
        formers = {each.id: n for n, each in enumerate(network.devices) if each.can_form}
        self._of_state = [*_groups(_OF_BUSES, network.bus_index), *_groups(_OF_LINES, lines)]
        self._of_formers = list(_groups(_OF_FORMERS, formers))
        self._of_phases = [f"{_PHASES}/{name}" for name in devices]
        self.headings = [each for group in (*self._of_state, *self._of_formers) for each in group.headings]
        self.headings += self._of_phases

    def values_of(self, state: State) -> Iterator[float | None]:
        for group in self._of_state:
            values = getattr(state.phases, group.field, UNSET)
            yield from group.cells(values and values[group.position])
        for group in self._of_formers:
            yield from group.cells(getattr(state.devices[group.position], group.field))
        for reading in state.devices:
            yield int("".join(phase[1] for phase in reading.phases)) if reading.phases else None

    def phases_in(self, row: Mapping[str, str], cell: Callable[[str], float]) -> PhaseState | UnsetType:
        """`cell` reads the number under a heading, and raises if there is none."""
        if not any(row[group.headings[0]] for group in self._of_state):
            return UNSET
        fields: dict[str, Any] = {field: [] for field in _OF_BUSES | _OF_LINES}
        for group in self._of_state:
            if row[group.headings[0]] or group.field != "unbalance_factors":  # meters give none
                fields[group.field].append(group.value_in(cell))
        return PhaseState(**fields | {"unbalance_factors": fields["unbalance_factors"] or UNSET})

    def with_phases(
        self, devices: list[DeviceReading], row: Mapping[str, str], cell: Callable[[str], float]
    ) -> list[DeviceReading]:
        """The devices' readings with what this row says of their phases."""
        found: list[dict[str, Any]] = [
            {"phases": tuple(_BY_DIGIT[digit] for digit in row[each] if digit in _BY_DIGIT) or UNSET}
            for each in self._of_phases
        ]
        for group in self._of_formers:
            if row[group.headings[0]]:
                found[group.position][group.field] = group.value_in(cell)
        return [replace(reading, **fields) for reading, fields in zip(devices, found, strict=True)]


def _groups(fields: Mapping[str, list[str]], positions: Mapping[str, int]) -> Iterator[_Group]:
    for field, prefixes in fields.items():
        for name, position in positions.items():
            yield _Group(field=field, position=position, headings=[f"{each}/{name}" for each in prefixes])

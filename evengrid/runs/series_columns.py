"""A frame as a row of series.csv, and back."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from evengrid.runs.charger_columns import ChargerColumns
from evengrid.runs.phase_columns import PhaseColumns
from evengrid.runs.run import Frame
from evengrid_grid.assess import loadings_of
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError
from evengrid_grid.limits import is_overloaded
from evengrid_grid.network import Network
from evengrid_grid.state import AcState, DeviceReading, DeviceSetPoint, Role, State, TapReading, Unread

# Each table maps a column's prefix to the field of the state, or of a device's reading.
_OF_LINES = {"flow_kw": "flows_kw", "closed": "closed", "controllable": "controllable"}
_OF_BUSES = {"load_kw": "loads_kw", "frequency_hz": "frequencies_hz", "energised": "energised"}
_OF_SUPPLIERS = {
    "setpoint_kw": "setpoints_kw",
    "output_kw": "outputs_kw",
    "min_kw": "min_kw",
    "max_kw": "max_kw",
    "supplying": "supplying",
}
_AC_OF_LINES = {"loading": "loadings", "flow_kvar": "flows_kvar", "current_a": "currents_a"}
_AC_OF_BUSES = {"voltage_pu": "voltages_pu", "load_kvar": "loads_kvar"}
_OF_DEVICES = {
    "device_kw": "p_kw",
    "device_kvar": "q_kvar",
    "device_setpoint_kw": "setpoint_kw",
    "device_setpoint_kvar": "setpoint_kvar",
    "device_wish_kw": "wish_kw",
    "device_wish_kvar": "wish_kvar",
    "device_min_kw": "min_kw",
    "device_max_kw": "max_kw",
    "device_online": "online",
    "device_forming": "forming",
}
_OF_ROLES: dict[Role, dict[str, str]] = {"battery": {"soc": "soc"}, "load": {"deferred_kwh": "deferred_kwh"}}
_ASKED = {"device_asked_kw": "p_kw", "device_asked_kvar": "q_kvar"}
"""The columns of a device's set-point. Their cells are empty where nothing is asked of the device."""
_DEMAND = "device_demand_kw"
"""The column of a load's demand. Its cell is empty without a backlog, and older runs lack it."""
_OF_TAPS = ("position", "operations")
_FLAGS = ("closed", "controllable", "energised", "supplying", "online", "forming")
_GAP_OF = {
    **dict.fromkeys(("flows_kw", "loadings", "flows_kvar", "currents_a"), "lines"),
    **dict.fromkeys(("loads_kw", "loads_kvar"), "loads"),
    "voltages_pu": "buses",
}
"""The list of `Unread` that says where a field has no reading. Its cell is then empty."""


class _Column(NamedTuple):
    heading: str
    field: str
    position: int
    """The index of its line or bus in the field's list."""

    def value_in(self, values: list[Any], gaps: Unread) -> Any:
        is_unread = self.field in _GAP_OF and self.position in getattr(gaps, _GAP_OF[self.field])
        return None if is_unread else values[self.position]


class SeriesColumns:
    """The columns of one network's series.csv."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # No id holds a /.
        lines = {f"{line.from_bus}/{line.to_bus}": k for k, line in enumerate(network.lines)}
        buses = network.bus_index
        suppliers = {bus: i for bus, i in buses.items() if network.supplied[i]}
        self._columns = [
            *_columns(_OF_LINES, lines),
            *_columns(_OF_SUPPLIERS, suppliers),
            *_columns(_OF_BUSES | {"estimate": "estimates"}, buses),
        ]
        self._ac_columns: list[_Column] = []
        summaries = ["worst_loading", "worst_uncontrollable_loading"]
        headings = [column.heading for column in self._columns]
        if network.has_voltages:
            self._ac_columns = [*_columns(_AC_OF_LINES, lines), *_columns(_AC_OF_BUSES, buses)]
            summaries.append("max_loading")
            headings += ["losses_kw", *(column.heading for column in self._ac_columns)]
        for device in network.devices:
            headings += [f"{prefix}/{device.id}" for prefix in _fields_of(device) | _ASKED]
        self._taps = {network.line_names[k]: name for name, k in lines.items() if k in network.tap_changers}
        headings += [f"tap_{key}/{name}" for name in self._taps.values() for key in _OF_TAPS]
        self._phases = PhaseColumns(network, lines) if network.is_unbalanced else None
        headings += self._phases.headings if self._phases else []
        self._chargers = ChargerColumns(network)
        self._demands = {
            n: f"{_DEMAND}/{each.id}"
            for n, each in enumerate(network.devices)
            if "demand_kw" in each.quantities
        }
        self.headings = ["t_s", *summaries, *headings, *self._demands.values(), *self._chargers.headings]
        self.needed_headings = ["t_s", *headings]
        """The columns that are read back. The others are summaries for people."""

    def row_of(self, frame: Frame) -> list[str]:
        state = frame.plant
        fields = msgspec.structs.asdict(state) | {"estimates": frame.estimates}
        lines = list(zip(loadings_of(self._network, state), state.controllable, strict=True))
        values: list[float | None] = [
            state.t_s,
            max((loading for loading, is_controllable in lines if is_controllable), default=0.0),
            max((loading for loading, is_controllable in lines if not is_controllable), default=0.0),
        ]
        if state.ac:
            values.append(max(state.ac.loadings, default=0.0) if any(state.energised) else None)
        gaps = state.gaps
        if gaps.lines:  # the highest loading is then known only to be an overload
            values[1:] = [each if is_overloaded(each or 0.0) else None for each in values[1:]]
        values += [column.value_in(fields[column.field], gaps) for column in self._columns]
        if state.ac:
            values.append(state.ac.losses_kw)
            values += [column.value_in(getattr(state.ac, column.field), gaps) for column in self._ac_columns]
        for n, reading in enumerate(state.devices):
            names = _fields_of(reading).values()
            values += [None if n in gaps.devices else getattr(reading, field) for field in names]
            values += [getattr(reading.asked, field) for field in _ASKED.values()]
        taps = (state.ac and state.ac.taps) or {}  # a gateway reads none
        values += [getattr(taps.get(line), key, None) for line in self._taps for key in _OF_TAPS]
        values += self._phases.values_of(state) if self._phases else ()
        demands_kw = [state.devices[n].demand_kw for n in self._demands]
        values += [None if each is msgspec.UNSET else each for each in demands_kw]
        values += self._chargers.values_of(state)
        return ["" if value is None else f"{value:.10g}" for value in values]

    def frame_of(self, row: dict[str, str], *, path: Path, line: int, has_gaps: bool) -> Frame:
        """Raises `GridError`, at `path` and `line`, for a cell that is no finite number.

        With `has_gaps`, an empty cell stands for a missing reading.
        """

        def cell(heading: str, field: str = "") -> Any:
            if has_gaps and field and not row[heading]:
                return None if field in ("soc", "deferred_kwh") else False if field in _FLAGS else 0.0
            try:
                value = float(row[heading])
                if math.isfinite(value):
                    return bool(value) if field in _FLAGS else value
            except ValueError:
                pass
            cause = f"must be a finite number, not {row[heading]!r}"
            raise GridError(cause, (heading,), file=str(path), line=line)

        network = self._network
        fields = _blank(_OF_LINES, len(network.lines)) | _blank(_OF_BUSES | _OF_SUPPLIERS, len(network.buses))
        estimates: list[float | None] = [None] * len(network.buses)
        for heading, field, position in self._columns:
            if field != "estimates":
                fields[field][position] = cell(heading, field)
            elif row[heading]:
                estimates[position] = cell(heading)
        if network.has_voltages:
            channels = _blank(_AC_OF_LINES, len(network.lines)) | _blank(_AC_OF_BUSES, len(network.buses))
            for heading, field, position in self._ac_columns:
                channels[field][position] = cell(heading, field)
            devices = [_reading_of(device, row, cell) for device in network.devices]
            devices = self._chargers.with_sessions(devices, row, cell)
            taps = {
                line: TapReading(**{key: round(cell(f"tap_{key}/{name}")) for key in _OF_TAPS})
                for line, name in self._taps.items()
                if row[f"tap_position/{name}"]
            }
            fields["ac"] = AcState(
                losses_kw=cell("losses_kw"),
                devices=self._phases.with_phases(devices, row, cell) if self._phases else devices,
                phases=self._phases.phases_in(row, cell) if self._phases else msgspec.UNSET,
                unread=self._unread_in(row),
                taps=taps or msgspec.UNSET,
                **channels,
            )
        return Frame(plant=State(t_s=cell("t_s"), **fields), estimates=estimates)

    def _unread_in(self, row: dict[str, str]) -> Unread | msgspec.UnsetType:
        gaps: dict[str, set[int]] = {parts: set() for parts in _GAP_OF.values()}
        for heading, field, position in (*self._columns, *self._ac_columns):
            if not row[heading] and field in _GAP_OF:
                gaps[_GAP_OF[field]].add(position)
        gaps["devices"] = {
            n for n, part in enumerate(self._network.devices) if not row[f"device_kw/{part.id}"]
        }
        unread = Unread(**{parts: sorted(positions) for parts, positions in gaps.items()})
        return unread if any(gaps.values()) else msgspec.UNSET


def _reading_of(device: DevicePart, row: dict[str, str], cell: Callable[[str, str], Any]) -> DeviceReading:
    fields = {field: cell(f"{prefix}/{device.id}", field) for prefix, field in _fields_of(device).items()}
    headings = {field: f"{prefix}/{device.id}" for prefix, field in _ASKED.items()}
    asked = {field: cell(heading, field) for field, heading in headings.items() if row[heading]}
    if row.get(demand := f"{_DEMAND}/{device.id}"):
        fields["demand_kw"] = cell(demand, "demand_kw")
    acts_as = msgspec.UNSET if device.role == device.kind else device.role
    return DeviceReading(kind=device.kind, acts_as=acts_as, asked=DeviceSetPoint(**asked), **fields)


def _columns(fields: dict[str, str], positions: dict[str, int]) -> list[_Column]:
    return [
        _Column(heading=f"{prefix}/{name}", field=field, position=position)
        for prefix, field in fields.items()
        for name, position in positions.items()
    ]


def _blank(fields: dict[str, str], count: int) -> dict[str, Any]:
    return {field: [False if field in _FLAGS else 0.0] * count for field in fields.values()}


def _fields_of(device: DevicePart | DeviceReading) -> dict[str, str]:
    return _OF_DEVICES | ({} if device.kind == "charger" else _OF_ROLES.get(device.role, {}))

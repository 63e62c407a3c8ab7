"""The columns that a site adds to series.csv."""

from collections.abc import Callable
from typing import Any

from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcState, DeviceReading, DeviceSetPoint

# Column prefix -> the field of the snapshot, or of a device's reading.
_OF_LINES = {"loading": "loadings", "flow_kvar": "flows_kvar", "current_a": "currents_a"}
_OF_BUSES = {"voltage_pu": "voltages_pu", "load_kvar": "loads_kvar"}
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
_OF_KINDS = {"battery": {"soc": "soc"}, "load": {"deferred_kwh": "deferred_kwh"}}
_ASKED = {"device_asked_kw": "p_kw", "device_asked_kvar": "q_kvar"}
"""Empty where nothing is asked."""
_FLAGS = ("online", "forming")


class SiteColumns:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._lines = [f"{line.from_bus}/{line.to_bus}" for line in site.lines]
        self._buses = [bus.id for bus in site.buses]
        self.headings = ["losses_kw"]
        self.headings += [f"{prefix}/{name}" for prefix in _OF_LINES for name in self._lines]
        self.headings += [f"{prefix}/{name}" for prefix in _OF_BUSES for name in self._buses]
        for device in site.devices:
            self.headings += [f"{prefix}/{device.id}" for prefix in (*_fields_of(device.kind), *_ASKED)]

    def values_of(self, ac: AcState) -> list[float | None]:
        """In the order of `headings`."""
        values: list[float | None] = [ac.losses_kw]
        for field in (*_OF_LINES.values(), *_OF_BUSES.values()):
            values += getattr(ac, field)
        for reading in ac.devices:
            values += [getattr(reading, field) for field in _fields_of(reading.kind).values()]
            values += [getattr(reading.asked, field) for field in _ASKED.values()]
        return values

    def snapshot_of(self, row: dict[str, str], number: Callable[[str], float]) -> AcState:
        """`number` reads the cell under a heading."""
        lists: dict[str, Any] = {
            field: [number(f"{prefix}/{name}") for name in self._lines] for prefix, field in _OF_LINES.items()
        }
        lists |= {
            field: [number(f"{prefix}/{name}") for name in self._buses] for prefix, field in _OF_BUSES.items()
        }
        devices = []
        for device in self._site.devices:
            fields: dict[str, Any] = {
                field: number(f"{prefix}/{device.id}") for prefix, field in _fields_of(device.kind).items()
            }
            fields |= {flag: bool(fields[flag]) for flag in _FLAGS}
            headings = {field: f"{prefix}/{device.id}" for prefix, field in _ASKED.items()}
            asked = {field: number(heading) for field, heading in headings.items() if row[heading]}
            devices.append(DeviceReading(kind=device.kind, asked=DeviceSetPoint(**asked), **fields))
        return AcState(losses_kw=number("losses_kw"), devices=devices, **lists)


def _fields_of(kind: str) -> dict[str, str]:
    return _OF_DEVICES | _OF_KINDS.get(kind, {})

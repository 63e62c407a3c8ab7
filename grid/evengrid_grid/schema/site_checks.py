"""What must hold across the parts of a site, beyond what holds for every grid."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Protocol

from evengrid_grid.devices.generator import Dispatchable
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.registry import KINDS
from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.notes import listed
from evengrid_grid.numeric import Span
from evengrid_grid.schema.checks import check_known, check_scenario, check_topology
from evengrid_grid.schema.forest import Forest, forest_of
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import GridGraph, SiteBus
from evengrid_grid.schema.scenario import BUS_QUANTITIES, Target

COULD_BE_VOLTS = 100.0
LEAST_KVA_PER_KV = 10.0
"""No 110 kV network is built for under 1.1 MVA, so a figure like that is in volts."""
_USUAL_VOLTS = (208, 230, 240, 380, 400, 415, 480, 690)


class SiteParts(GridGraph, Protocol):
    """A site that may not have passed its checks yet."""

    @property
    def buses(self) -> tuple[SiteBus, ...]: ...

    @property
    def lines(self) -> tuple[SiteLine, ...]: ...

    @property
    def devices(self) -> tuple[DevicePart, ...]: ...

    @property
    def voltages_kv(self) -> list[float]: ...


def check_site(site: SiteParts) -> None:
    index = check_topology(site)
    devices = _check_devices(site, index)
    voltages_kv = dict(zip(index, site.voltages_kv, strict=True))
    _check_not_in_volts(site, voltages_kv)
    for k, line in enumerate(site.lines):
        _check_voltages(line, voltages_kv, ("lines", k))
    _check_formed(site, forest_of(site), index)
    limits = {
        Target(device=name): Span(low=device.min_kw, high=device.max_kw)
        for name, device in devices.items()
        if isinstance(device, Dispatchable)
    }

    def check_change(target: Target, keys: list[str], path: KeyPath) -> None:
        if fault := change_fault(target, keys, devices):
            raise GridError(fault, (*path, "device" if target.device else "bus"))

    check_scenario(site, index, limits=limits, check_change=check_change)


def change_fault(target: Target, keys: Iterable[str], devices: Mapping[str, DevicePart]) -> str | None:
    """Why an event, a profile or a command cannot change these keys of a known bus, or of a device."""
    if target.device and target.device not in devices:
        return f"unknown device {target.device!r}{suggestion(target.device, devices)}"
    kind = devices[target.device].kind if target.device else None
    return next(filter(None, (key_fault(target, key, kind) for key in keys)), None)


def key_fault(target: Target, key: str, kind: str | None) -> str | None:
    """Why this key cannot be changed on a device of this kind, or on a bus if `kind` is None."""
    if kind is None:
        fault = f"a bus has load_kw and load_kvar, also by phase as in load_l1_kw; for {key}, name a device"
        return None if key in BUS_QUANTITIES else fault
    known = [*KINDS[kind].quantities, *KINDS[kind].switches, *KINDS[kind].settings]
    if key in known:
        return None
    return f"{target} is of kind {kind}, and has no {key} to change; it has {', '.join(known)}"


def _check_devices(site: SiteParts, index: dict[str, int]) -> dict[str, DevicePart]:
    first: dict[str, int] = {}
    for i, device in enumerate(site.devices):
        if first.setdefault(device.id, i) != i:
            cause = f"device {device.id!r} is repeated; it is also devices[{first[device.id]}]"
            raise GridError(cause, ("devices", i, "id"))
        check_known(device.bus, index, ("devices", i, "bus"))
    return {device.id: device for device in site.devices}


def _check_not_in_volts(site: SiteParts, voltages_kv: dict[str, float]) -> None:
    """Refuse a voltage such as 400 if too little power is connected for it to be in kV."""
    connected_kva: dict[float, float] = defaultdict(float)
    for bus in site.buses:
        connected_kva[voltages_kv[bus.id]] += math.hypot(bus.load_kw, bus.load_kvar)
    for device in site.devices:
        connected_kva[voltages_kv[device.bus]] += device.size_kva
    for line in site.lines:
        for end in (line.from_bus, line.to_bus):
            connected_kva[voltages_kv[end]] += (line.rated_kva or 0.0) * line.parallel
    for i, bus in enumerate(site.buses):
        stated = voltages_kv[bus.id]
        power_kva = connected_kva[stated]
        if stated < COULD_BE_VOLTS or power_kva >= LEAST_KVA_PER_KV * stated:
            continue
        if power_kva or stated in _USUAL_VOLTS:
            raise GridError(
                f"{stated:g} kV for {power_kva:.4g} kVA of loads and devices is plainly in volts; "
                f"write kilovolts, line to line: 230/400 V is 0.4",
                ("buses", i, "voltage_kv") if bus.voltage_kv else ("voltage_kv",),
            )


def _check_voltages(line: SiteLine, voltages_kv: dict[str, float], path: KeyPath) -> None:
    from_kv = voltages_kv[line.from_bus]
    to_kv = voltages_kv[line.to_bus]
    are_equal = math.isclose(from_kv, to_kv, rel_tol=1e-9)
    if are_equal and line.is_transformer:
        raise GridError(
            f"a transformer joins {line.from_bus} and {line.to_bus}, but both are at {from_kv:g} kV; "
            "give one of the buses its own voltage_kv",
            path,
        )
    if not (are_equal or line.is_transformer):
        raise GridError(
            f"a line joins {line.from_bus} at {from_kv:g} kV and {line.to_bus} at {to_kv:g} kV; "
            "a transformer takes rated_kva, vk_percent and vkr_percent",
            path,
        )
    if line.is_transformer:
        for key, bus_kv in {"hv_kv": max(from_kv, to_kv), "lv_kv": min(from_kv, to_kv)}.items():
            rated_kv = getattr(line, key)
            if rated_kv and not 0.5 <= rated_kv / bus_kv <= 2:
                raise GridError(f"a winding for {rated_kv:g} kV is on a bus of {bus_kv:g} kV", (*path, key))


def _check_formed(site: SiteParts, forest: Forest, index: dict[str, int]) -> None:
    island_of = {bus: number for number, island in enumerate(forest.islands) for bus in island}
    formed = set()
    mains: dict[int, str] = {}
    for i, device in enumerate(site.devices):
        number = island_of[index[device.bus]]
        if device.can_form:
            formed.add(number)
        if device.role == "grid" and mains.setdefault(number, device.id) != device.id:
            raise GridError(
                f"{mains[number]} and {device.id} are joined by closed lines, and so form a loop through the "
                "public grid; give a line between them closed: false",
                ("devices", i),
            )
    for number, island in enumerate(forest.islands):
        if number not in formed:
            names = listed([site.buses[bus].id for bus in sorted(island)])
            raise GridError(
                f"nothing can form the island of {names}; it needs a line to the rest, a device of kind "
                "grid, or a battery or generator with forming: true",
                ("buses", min(island)),
            )

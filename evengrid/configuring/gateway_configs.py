"""Prepares a site for real devices, and splits it into a configuration for each gateway."""

from collections.abc import Sequence
from dataclasses import dataclass

from evengrid.solving.fallback import fallback_in_use
from evengrid_gateway.config import GatewayBus, GatewayConfig, LoadSign, stated_loads
from evengrid_gateway.ocpp.access import OcppAccess
from evengrid_gateway.point_map import (
    UNWIRED,
    check_entries,
    modbus_entries_of,
    ocpp_entries_of,
    owner_of,
    point_map_of,
)
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.fields import KVAR_OF_LOAD, LARGEST, Quantity
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.forest import closed_lines_of, grow_forest
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.site import Site
from evengrid_grid.tuning import fallback_after_s, timing_of

POLL_S = 1.0
RESPONSE_S = 2.0
"""The response time of a real device whose file states none."""
CHARGER_RESPONSE_S = 5.0
"""A charger may take 5 s to offer less, and its car 6 s more to follow. The gateway waits 2.5 times this."""
CHARGERS_PORT = "the port at which chargers dial in"
LAW = "newton"


@dataclass(frozen=True)
class Gateways:
    """The gateways of a run, and whether they may write. A run without any has the simulated plant."""

    configs: Sequence[GatewayConfig] = ()
    writes: bool = False
    remote: bool = False
    """An outside program that has the login may override the mains' limits and batteries' schedules."""
    ocpp: OcppAccess | None = None
    """Where the chargers dial in, and their passwords. One gateway serves them all."""

    @property
    def plant_flags(self) -> list[str]:
        return ["--devices"] * bool(self.configs) + ["--remote"] * self.remote

    @property
    def flags(self) -> list[str]:
        return ["--write"] if self.writes else []

    @property
    def central(self) -> GatewayConfig | None:
        """The gateway to which the chargers dial in."""
        return next((each for each in self.configs if ocpp_entries_of(each.devices)), None)


NO_GATEWAYS = Gateways()


def with_real_timing(grid: AnyGrid) -> Site:
    """Fills in real devices' poll interval and response times. Raises `GridError` for a bad entry."""
    if not isinstance(grid, Site):
        raise GridError("real devices need a site, which is a file of format 2; see docs/site-file.md")
    devices = tuple(map(_as_real, grid.devices))
    control = grid.control.model_copy(update={"interval_s": grid.control.interval_s or POLL_S})
    site = grid.model_copy(update={"control": control, "devices": devices})
    check_entries(site.lines, site.devices, fallback_after_s=fallback_after_s(site))
    return site


def _as_real(part: DevicePart) -> DevicePart:
    if isinstance(part, Charger):  # a real car may use one phase, so the site counts as unbalanced
        return part.model_copy(
            update={"response_s": part.response_s or CHARGER_RESPONSE_S, "phases": part.terminals}
        )
    return (
        part if part.response_s or part.role == "grid" else part.model_copy(update={"response_s": RESPONSE_S})
    )


def for_devices(grid: AnyGrid) -> Site:
    """Returns the site as its agents and gateways take it. Raises `GridError` if it does not suit them."""
    site = with_real_timing(grid)
    if site.control.law != LAW:
        cause = f"real devices run under {LAW}, the one law that fails safe, and not under {site.control.law}"
        raise GridError(cause, ("control", "law"))
    uplinks_of(site)
    if not any(map(point_map_of, (*site.lines, *site.devices))):
        raise GridError(
            "no device or line has an address; `evengrid probe` prints the entry of a real one, "
            "and `evengrid emulate` writes a copy of the site to rehearse with"
        )
    return site.model_copy(update={"devices": tuple(map(_unlimited_unless_writable, site.devices))})


def unsafe_fallback(site: Site) -> list[str]:
    """Returns a warning for each violation that the fallback cannot prevent. `site` is from `for_devices`."""
    return [
        Caveat(f"the fallback is NOT SAFE: without control and {text}; see `evengrid solve --fallback`")
        for text in fallback_in_use(site).violations
    ]


def _unlimited_unless_writable(part: DevicePart) -> DevicePart:
    """Gives a device that cannot be written its full power as its fallback, so that the others leave room."""
    point_map = point_map_of(part)
    if part.role == "grid" or (point_map and point_map.writer):
        return part
    most_kw = part.rated_kw or LARGEST if isinstance(part, FlexibleLoad) else part.size_kva
    return part.model_copy(update={"fallback_kw": most_kw})


def uplinks_of(site: Site) -> dict[str, str | None]:
    """Maps each bus to its neighbour towards the mains, which is listed first. An island is a `GridError`."""
    ids = [bus.id for bus in site.buses]
    on_mains = {part.bus for part in site.devices if part.role == "grid"}
    forest = grow_forest(closed_lines_of(site), [bus in on_mains for bus in ids])
    if islanded := [ids[island[0]] for island in forest.islands if ids[island[0]] not in on_mains]:
        raise GridError(
            f"bus {islanded[0]!r} is not on the mains, and real devices cannot be run as an island"
        )
    return {
        ids[bus]: None if bus == island[0] else ids[forest.parent[bus]]
        for island in forest.islands
        for bus in island
    }


def _buses_by_socket(site: Site) -> dict[str, set[str]]:
    """Returns the buses whose parts are on each Modbus HOST:PORT, and those that have chargers."""
    uplinks = uplinks_of(site)
    found: dict[str, set[str]] = {}
    for part in (*(line for line in site.lines if line.closed), *site.devices):
        for entry in modbus_entries_of(part):
            found.setdefault(entry.socket, set()).add(owner_of(part, uplinks))
    if buses := {part.bus for part in site.devices if ocpp_entries_of([part])}:
        found[CHARGERS_PORT] = buses
    return found


def sharing_no_host(site: Site, groups: Sequence[Sequence[str]]) -> list[list[str]]:
    """Moves the buses that share a Modbus host to the first group that has any. A group may end up empty."""
    group_of = {bus: n for n, group in enumerate(groups) for bus in group}
    sharers = list(_buses_by_socket(site).values())
    while split := [buses for buses in sharers if len({group_of[bus] for bus in buses}) > 1]:
        group_of |= dict.fromkeys(split[0], min(group_of[bus] for bus in split[0]))
    return [[bus for bus, number in group_of.items() if number == n] for n in range(len(groups))]


def gateway_configs(site: Site, groups: Sequence[Sequence[str]] | None = None) -> list[GatewayConfig]:
    """Returns a configuration for each group of buses, or one for all. `site` is from `for_devices`."""
    uplinks = uplinks_of(site)
    limits_kw = fallback_in_use(site).limits_kw
    timing = timing_of(site)
    voltages_kv = dict(zip((bus.id for bus in site.buses), site.voltages_kv, strict=True))
    loads = {bus.id: stated_loads(site, bus) for bus in site.buses}
    buses = {
        bus.id: GatewayBus(
            id=bus.id,
            voltage_band_pu=band,
            uplink=uplinks[bus.id],
            load=_load_sign(loads[bus.id]),
            most_load_kw=sum(max(0.0, *loads[bus.id][key]) for key in KVAR_OF_LOAD),
            shunt_kw=bus.shunt_kw,
            shunt_kvar=bus.shunt_kvar,
        )
        for bus, band in zip(site.buses, site.bands_pu, strict=True)
    }
    configs = []
    for own in map(set, groups or [list(uplinks)]):
        _check_group(site, own)
        lines = [line for line in site.lines if own & {line.from_bus, line.to_bus}]
        known = own.union(*({line.from_bus, line.to_bus} for line in lines))
        devices = [part for part in site.devices if part.bus in own]
        config = GatewayConfig(
            format=1,
            grid=site.name,
            frequency_hz=site.frequency_hz,
            poll_s=timing.interval_s,
            heartbeat_s=timing.heartbeat_s,
            fallback_after_s=fallback_after_s(site),
            is_unbalanced=site.is_unbalanced,
            buses=tuple(buses[bus] for bus in uplinks if bus in own),
            voltages_kv={bus: each for bus, each in voltages_kv.items() if bus in known},
            lines=tuple(
                line if owner_of(line, uplinks) in own else line.model_copy(update=UNWIRED) for line in lines
            ),
            devices=tuple(
                part.model_copy(update={"fallback_kw": limits_kw.get(part.id)}) for part in devices
            ),
            sessions=tuple(
                stay.session
                for stay in site.scenario.stays
                if stay.session.charger in {each.id for each in devices}
            ),
        )
        configs.append(config)
    return configs


def _check_group(site: Site, own: set[str]) -> None:
    ids = [bus.id for bus in site.buses]
    if unknown := own.difference(ids):
        raise GridError(f"it has no bus {min(unknown)!r}{suggestion(min(unknown), ids)}")
    for socket, buses in _buses_by_socket(site).items():
        if buses & own and buses - own:
            why = "" if socket == CHARGERS_PORT else ", which gets one connection"
            raise GridError(
                f"{min(buses & own)} and {min(buses - own)} both need {socket}{why}; give them one gateway"
            )


def _load_sign(values: dict[Quantity, list[float]]) -> LoadSign:
    if any(min(values[key]) < 0 for key in KVAR_OF_LOAD):
        return "either way"
    return "draws" if any(map(any, values.values())) else "none"

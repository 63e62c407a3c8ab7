"""A gateway's configuration file: its own buses, their devices, and the lines that touch them."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from evengrid_gateway.entries import TopicEntry
from evengrid_gateway.point_map import check_entries, point_map_of
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.registry import SiteDevice
from evengrid_grid.errors import GridError
from evengrid_grid.fields import Id, Number, Part, Positive, Quantity
from evengrid_grid.files.text import read_text
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.lines import SiteLine
from evengrid_grid.schema.parts import SiteBus, VoltageBand
from evengrid_grid.schema.scenario import BUS_QUANTITIES, Target
from evengrid_grid.schema.sessions import ChargingSession
from evengrid_grid.schema.site import Site

GATEWAY_FILE = "gateway.json"
LoadSign = Literal["none", "draws", "either way"]


class GatewayBus(Part):
    id: Id
    voltage_band_pu: VoltageBand
    uplink: Id | None = None
    """The neighbouring bus towards the mains, or None at the mains."""
    load: LoadSign
    """The sign of its load in the site's file. With "none", its lines and devices must balance."""
    most_load_kw: Number | None = None
    """The highest load that the site's file gives it."""
    shunt_kw: Number = 0.0
    shunt_kvar: Number = 0.0


class GatewayConfig(Part):
    format: Annotated[int, Field(ge=1, le=1)]
    grid: Id
    frequency_hz: Positive
    poll_s: Positive
    heartbeat_s: Positive
    fallback_after_s: Positive
    is_unbalanced: bool = False
    buses: tuple[GatewayBus, ...]
    """The buses that it serves, each after its uplink."""
    voltages_kv: dict[str, Positive]
    """The nominal voltage of each of its buses and of their neighbours."""
    lines: tuple[SiteLine, ...] = ()
    devices: tuple[SiteDevice, ...] = ()
    """The devices at its buses. Each `fallback_kw` is filled in, even if the site's file leaves it open."""
    sessions: tuple[ChargingSession, ...] = ()
    """The cars that the site's file expects at its chargers."""

    @field_validator("devices")
    @classmethod
    def _with_voltages(cls, devices: tuple[SiteDevice, ...], info: ValidationInfo) -> tuple[SiteDevice, ...]:
        voltages_kv = info.data.get("voltages_kv", {})
        return tuple(
            each.at_voltage(voltages_kv.get(each.bus, 1.0)) if isinstance(each, Charger) else each
            for each in devices
        )

    @property
    def name(self) -> str:
        return self.buses[0].id

    @property
    def bus_ids(self) -> list[str]:
        return [bus.id for bus in self.buses]

    @property
    def borders_sent(self) -> dict[str, str]:
        """Maps each of its buses whose uplink belongs to another gateway to that uplink."""
        own = set(self.bus_ids)
        return {bus.id: bus.uplink for bus in self.buses if bus.uplink and bus.uplink not in own}

    @property
    def borders_received(self) -> dict[str, str]:
        """Maps each bus of another gateway whose uplink belongs to this one to that uplink."""
        uplinks = {bus.id: bus.uplink for bus in self.buses}
        ends = [(line.from_bus, line.to_bus) for line in self.lines if line.closed]
        directed = [*ends, *((far, near) for near, far in ends)]
        return {far: near for far, near in directed if far not in uplinks and uplinks[near] != far}

    @property
    def topic_entries(self) -> list[TopicEntry]:
        point_maps = filter(None, map(point_map_of, (*self.lines, *self.devices)))
        return [entry for point_map in point_maps for entry in point_map.topic_entries]

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        own = set(self.bus_ids)
        ends = [{line.from_bus, line.to_bus} for line in self.lines]
        uplinks = [{bus.id, bus.uplink} for bus in self.buses if bus.uplink]
        if not own or not own.union(*ends) <= self.voltages_kv.keys():
            raise ValueError("it has no buses, or voltages_kv lacks one")
        if any(each.bus not in own for each in self.devices) or any(own.isdisjoint(each) for each in ends):
            raise ValueError("it has a device or a line of other buses")
        if any(each not in ends for each in uplinks):
            raise ValueError("an uplink has no line")
        check_entries(self.lines, self.devices, fallback_after_s=self.fallback_after_s)
        return self


def read_gateway_config(path: Path) -> GatewayConfig:
    text = read_text(path)
    try:
        return build_part(GatewayConfig, parse_document(text, is_json=True))
    except GridError as error:
        cause = f"{error.cause}; `evengrid deploy --devices` writes this file"
        raise GridError(cause, error.path, str(path), error.line or line_of(text, error.path)) from None


def gateway_config_text(config: GatewayConfig) -> str:
    return (
        json.dumps(config.model_dump(by_alias=True, exclude_defaults=True), indent=1, ensure_ascii=False)
        + "\n"
    )


def stated_loads(site: Site, bus: SiteBus) -> dict[Quantity, list[float]]:
    """Returns every value that the file and its scenario give each of a bus's loads, balanced or by phase."""
    target = Target(bus=bus.id)
    scenario = site.scenario
    events = [each.values_kw for each in scenario.events if each.target == target]
    values = {
        key: [getattr(bus, key) or 0.0, *(each.get(key, 0.0) for each in events)] for key in BUS_QUANTITIES
    }
    for profile in scenario.profiles:
        if profile.target == target and profile.key.quantity in values:
            values[profile.key.quantity] += profile.values_kw
    return values

"""An agent's configuration: its own bus, its own lines and the settings that the whole grid shares."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from evengrid_broker.protocol.messages import Inverter
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.devices.offer import Offer
from evengrid_grid.errors import GridError
from evengrid_grid.files.text import read_text
from evengrid_grid.names import id_fault
from evengrid_grid.newton.problem import LineParameters
from evengrid_grid.numeric import Positive, Real, Span
from evengrid_grid.policy import Policy

AGENT_FILE = "agent.json"
VERBOSE_VARIABLE = "EVENGRID_VERBOSE"


class OwnSupplier(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The bus's supplier in the paper's model. Its present limits come with each meter reading."""

    p_kw: Real
    droop_kw_per_hz: Positive
    ramp_kw_per_s: Positive | None = None
    external: bool = False


class OwnSite(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """The bus's voltage band, devices and line data, which only a network with voltages has."""

    voltage_kv: Positive
    lowest_pu: Real
    highest_pu: Real
    ratings_a: dict[str, Positive]
    """The rated current of the line to each neighbour, at this bus's end."""
    devices: dict[str, Nameplate]
    lines: dict[str, LineParameters]
    """The line to each neighbour, as seen from this bus."""
    shunt_kw: Real = 0.0
    shunt_kvar: Real = 0.0
    uplink: str | None = None
    """The neighbour that the supply comes from, with the breakers as the site's file has them."""
    fallback_after_s: Positive
    policy: Policy = Policy()
    fallback_flows_kw: dict[str, Span] = {}
    """In an island, the range of the flow to each neighbour further out, with all there at its fallback."""
    is_unbalanced: bool = False
    """Whether any part of the site names a phase. Every meter message then has `phases`."""
    has_queue: bool = False
    """Whether the site has a charger or a load that can pause. Every bus then takes part in their queue."""


class AgentConfig(Struct, frozen=True, dict=True, forbid_unknown_fields=True, omit_defaults=True):
    format: Literal[1, 2]
    grid: str
    bus: str
    capacities_kw: dict[str, Positive]
    """The capacity of the line to each neighbour."""
    supplier: OwnSupplier | None
    law: str
    frequency_hz: Positive
    frequency_band_hz: Annotated[float, Meta(ge=0)] | None
    """The allowed frequency offset. None stands for no bound, since JSON has no infinity."""
    limit: Positive | None
    k_phi: Positive
    k_p: Positive
    k_p_gamma: Positive
    k_frequency: Positive
    interval_s: Positive
    heartbeat_s: Positive
    site: OwnSite | None = None

    def __post_init__(self) -> None:
        for name in (self.grid, self.bus, *self.capacities_kw):
            if fault := id_fault(name):
                raise ValueError(fault)
        site = self.site
        if site and not site.ratings_a.keys() == site.lines.keys() == self.capacities_kw.keys():
            raise ValueError("ratings_a, lines and capacities_kw name different neighbours")
        if site and site.uplink and site.uplink not in site.lines:
            raise ValueError("uplink names no neighbour")

    @property
    def is_supplied(self) -> bool:
        """Whether the bus has a supplier or a device."""
        return bool(self.supplier or (self.site and self.site.devices))

    def offer_of(self, inverter: Inverter | None) -> Offer | None:
        """The bus's supplier as its meter shows it; None if it has none, or that is off."""
        if not inverter:
            return None
        wish_kw = self.supplier.p_kw if self.supplier else inverter.wish_kw
        if wish_kw is None:
            return None
        is_free = self.supplier.external if self.supplier else inverter.balancing
        return Offer(
            min_kw=inverter.min_kw,
            max_kw=inverter.max_kw,
            wish_kw=inverter.within_limits(wish_kw),
            cost_per_kwh=0.0 if is_free else 1.0,
            droop_kw_per_hz=inverter.droop_kw_per_hz,
        )

    @property
    def band_hz(self) -> float:
        return math.inf if self.frequency_band_hz is None else self.frequency_band_hz

    @cached_property
    def timeout_s(self) -> float:
        """Silence for this long means that a neighbour, or the meter, is gone."""
        return 3 * self.heartbeat_s

    @cached_property
    def overdue_s(self) -> float:
        """After this long without a message, a neighbour or the meter is late, and rates are held."""
        return 1.5 * self.heartbeat_s

    @cached_property
    def patience_s(self) -> float:
        """How long an answer to news may take before it counts as overdue."""
        return max(0.4 * self.heartbeat_s, 2 * self.interval_s)


def read_config(path: Path) -> AgentConfig:
    try:
        return msgspec.json.decode(read_text(path), type=AgentConfig)
    except (msgspec.DecodeError, RecursionError) as error:
        cause = f"not an agent's configuration ({error}); `evengrid deploy` writes one for each bus"
        raise GridError(cause, file=str(path)) from None


def config_text(config: AgentConfig) -> str:
    return msgspec.json.format(msgspec.json.encode(config)).decode() + "\n"

"""The paper's method on a site: the exact law's dispatch of active power, and the AC power flow on it."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from evengrid.runs.points import SitePoint, site_point
from evengrid_grid.errors import EvengridError
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.parts import Bus, Control, Line, Supplier
from evengrid_grid.model.site.site import Site
from evengrid_grid.offer import Offer
from evengrid_grid.optimum.by_sweeps import exact_optimum
from evengrid_plant.engines.choice import engine_for
from evengrid_plant.site.equipment import SiteEquipment
from evengrid_plant.site.observing import site_snapshot_of
from evengrid_plant.site.physics import SitePhysics


@dataclass(frozen=True)
class SiteSolution(SitePoint):
    dark_reasons: list[str]
    uncontrolled: SitePoint
    """With every device at its wish."""

    def as_json(self) -> dict[str, Any]:
        return super().as_json() | {"dark_reasons": self.dark_reasons}


def solve_site(site: Site, method: str = "exact") -> SiteSolution:
    if method != "exact":
        raise EvengridError(f"a site is solved by the method 'exact' alone, not by {method!r}")
    gear = SiteEquipment(site)
    uncontrolled = site_point(site, site_snapshot_of(_steady(gear), 0.0))
    for bus, setpoint_kw in exact_optimum(_lossless(gear)).setpoints_kw.items():
        gear.request(gear.index[bus], setpoint_kw)
    physics = _steady(gear)
    point = site_point(site, site_snapshot_of(physics, 0.0))
    return SiteSolution(**vars(point), dark_reasons=physics.dark_reasons, uncontrolled=uncontrolled)


def _steady(gear: SiteEquipment) -> SitePhysics:
    gear.rewired = True
    return SitePhysics(gear, engine_for(gear.grid), notify=lambda kind, text: None)


class _Balancing(Supplier):
    @property
    def offer(self) -> Offer:
        return replace(super().offer, cost_per_kwh=0.0)


def _lossless(gear: SiteEquipment) -> Grid:
    """The site as the exact law's agents see it. A following device has no droop, so it is not checked."""
    site = gear.grid
    buses = []
    for i, bus in enumerate(site.buses):
        supplier = None
        if bank := gear.banks.get(i):
            offer = bank.offer
            supplier = (_Balancing if bank.is_balancing else Supplier).model_construct(
                p_kw=offer.wish_kw,
                min_kw=offer.min_kw,
                max_kw=offer.max_kw,
                droop_kw_per_hz=offer.droop_kw_per_hz,
            )
        buses.append(Bus.model_construct(id=bus.id, load_kw=bus.load_kw + bus.shunt_kw, supplier=supplier))
    # An island's root is its first supplier, and that must be the mains.
    buses.sort(key=lambda bus: not isinstance(bus.supplier, _Balancing))
    lines = [
        Line.model_construct(
            from_bus=line.from_bus, to_bus=line.to_bus, capacity_kw=kw, coupling_kw=0.0, closed=line.closed
        )
        for line, kw in zip(site.lines, site.capacities_kw, strict=True)
    ]
    control = Control.model_construct(limit=site.control.limit or None)
    return Grid.model_construct(buses=tuple(buses), lines=tuple(lines), control=control)

"""The two worst cases of a site: the most supply with the least load, and the least supply with the most."""

from collections import defaultdict
from typing import Literal

from evengrid.solving.steady_site import SteadySite
from evengrid_grid.devices.parts import Dispatchable, FlexibleLoad, Pv, SiteDevice
from evengrid_grid.fields import Quantity
from evengrid_grid.numeric import Span
from evengrid_grid.schema.scenario import Target
from evengrid_grid.schema.site import Site

Case = Literal["supply", "demand"]


class Ranges:
    """Of every value that the file, its profiles and its events give."""

    def __init__(self, site: Site) -> None:
        self._values: dict[tuple[Target, Quantity], list[float]] = defaultdict(list)
        self.profiled = {each.target for each in site.scenario.profiles if each.quantity == "load_kw"}
        for profile in site.scenario.profiles:
            self._values[profile.target, profile.quantity] += [min(profile.values_kw), max(profile.values_kw)]
        for event in site.scenario.events:
            for quantity, value in event.values_kw.items():
                self._values[event.target, quantity].append(value)

    def of(self, target: Target, quantity: Quantity, *stated: float | None) -> Span | None:
        values = [each for each in (*self._values.get((target, quantity), ()), *stated) if each is not None]
        return Span(low=min(values), high=max(values)) if values else None


def site_in_case(site: Site, case: Case) -> SteadySite:
    """Each value is at its own extreme, even if they never meet. A load without a profile may be off."""
    steady = SteadySite(site)
    gear = steady.gear
    ranges = Ranges(site)

    def take(target: Target, quantity: Quantity, span: Span | None, *, highest: bool) -> None:
        if span:
            gear.set_value(target, quantity, span.high if highest else span.low)

    for bus in site.buses:
        target = Target(bus=bus.id)
        off = None if target in ranges.profiled else 0.0
        take(target, "load_kw", ranges.of(target, "load_kw", bus.load_kw, off), highest=case == "demand")
        take(target, "load_kvar", ranges.of(target, "load_kvar"), highest=case == "demand")
    for part in site.devices:
        target = Target(device=part.id)
        for quantity, span in _spans(part, ranges).items():
            is_highest = case == ("demand" if quantity in ("demand_kw", "floor_kw") else "supply")
            if quantity in ("max_import_kw", "max_export_kw", "min_kw", "max_kw"):
                is_highest = quantity == "max_kw"
            take(target, quantity, span, highest=is_highest)
    return steady


def _spans(part: SiteDevice, ranges: Ranges) -> dict[Quantity, Span | None]:
    target = Target(device=part.id)
    spans: dict[Quantity, Span | None] = {
        quantity: ranges.of(target, quantity, getattr(part, quantity)) for quantity in part.quantities
    }
    if isinstance(part, Pv):
        spans["available_kw"] = Span(low=0.0, high=part.rated_kva)
    elif isinstance(part, FlexibleLoad):
        spans["demand_kw"] = ranges.of(target, "demand_kw", 0.0, part.demand_kw, part.rated_kw)
    elif isinstance(part, Dispatchable):
        # One that forms keeps its schedule, since an island's frequency hangs on it.
        idle = None if part.forming and part.schedule_kw is not None else 0.0
        spans["schedule_kw"] = ranges.of(target, "schedule_kw", part.schedule_kw, idle)
        if "soc" in spans:
            spans["soc"] = Span(low=0.5, high=0.5)
    return spans

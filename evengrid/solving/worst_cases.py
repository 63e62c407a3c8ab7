"""The worst cases that fixed limits must be safe in, and a site with each value at its extreme in one.

A balanced site has two. On an unbalanced one each phase can be at either extreme by itself, which loads the
neutral most and shifts the voltages furthest.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Literal, NamedTuple

from evengrid.solving.steady_site import SteadySite
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import DevicePart, PowerRange
from evengrid_grid.fields import KVAR_OF_LOAD, PHASE_LOADS_KVAR, PHASE_LOADS_KW, Quantity
from evengrid_grid.network import Network
from evengrid_grid.numeric import Span
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_grid.schema.scenario import SeriesKey, Target
from evengrid_grid.schema.site import Site

Case = Literal["supply", "demand"]
"""The two extremes: the most supply with the least load, and the least supply with the most load."""
_OPPOSITE: dict[Case, Case] = {"supply": "demand", "demand": "supply"}
_HIGHEST_IN: dict[Case, tuple[Quantity, ...]] = {
    "supply": ("max_kw", "available_kw", "schedule_kw", "schedule_kvar", "voltage_pu"),
    "demand": ("max_kw", "demand_kw", "floor_kw", *KVAR_OF_LOAD, *KVAR_OF_LOAD.values()),
}
"""The quantities that are at their highest in each case. All others are at their lowest."""
_PHASE_OF_LOAD = dict(zip(PHASE_LOADS_KW + PHASE_LOADS_KVAR, 2 * PHASES, strict=True))


class Corner(NamedTuple):
    """A worst case. Three-phase parts and these phases are at one extreme, and the rest at the other."""

    case: Case
    phases: tuple[PhaseName, ...] = PHASES

    @property
    def key(self) -> str:
        """Its name in results, such as "supply" or "demand:L2,L3"."""
        return self.case if self.phases == PHASES else f"{self.case}:{','.join(self.phases)}"

    def case_of(self, phases: Sequence[PhaseName] | None) -> Case:
        """The extreme at which a part on these phases is."""
        return _OPPOSITE[self.case] if phases and set(phases).isdisjoint(self.phases) else self.case

    def worst_car(self, cars: Sequence[tuple[PhaseName, ...]]) -> tuple[PhaseName, ...] | None:
        """Of the phases that cars may use, those that add most to this corner. None if no car does."""

        def added_phases(car: tuple[PhaseName, ...]) -> int:
            return sum(1 if self.case_of([phase]) == "demand" else -1 for phase in car)

        return max((car for car in cars if self.case_of(car) == "demand"), key=added_phases, default=None)


def case_words(key: str) -> str:
    """A corner's key in words, such as "the most load on L2 and L3 alone"."""
    case, _, phases = key.partition(":")
    words = "the most supply" if case == "supply" else "the most load"
    return f"{words} on {phases.replace(',', ' and ')} alone" if phases else words


def mixed_corners(network: Network) -> list[Corner]:
    """The worst cases in which the phases differ. A balanced site has none."""
    subsets = [each for count in (1, 2) for each in combinations(PHASES, count) if network.is_unbalanced]
    return [Corner(case, phases) for case in _OPPOSITE for phases in subsets]


class ValueRanges:
    """The lowest and highest value that a scenario's profiles and events give to each quantity."""

    def __init__(self, network: Network | Site) -> None:
        self._values: dict[SeriesKey, list[float]] = defaultdict(list)
        self.profiled = {each.key for each in network.scenario.profiles}
        for profile in network.scenario.profiles:
            self._values[profile.key] += [min(profile.values_kw), max(profile.values_kw)]
        for event in network.scenario.events:
            for quantity, value in event.values_kw.items():
                self._values[SeriesKey(event.target, quantity)].append(value)

    def of(self, target: Target, quantity: Quantity, *stated: float | None) -> Span | None:
        """The range of a quantity, widened to hold the `stated` values. None if there is no value at all."""
        given = self._values.get(SeriesKey(target, quantity), [])
        values = [each for each in (*given, *stated) if each is not None]
        return Span(low=min(values), high=max(values)) if values else None


def site_in(network: Network, corner: Corner) -> SteadySite:
    """A site with each value at its own extreme, even if they never meet in the scenario."""
    steady = SteadySite(network)
    ranges = ValueRanges(network)

    def take(target: Target, quantity: Quantity, span: Span | None, case: Case) -> None:
        is_highest = quantity in _HIGHEST_IN[case]
        if span:
            steady.equipment.set_value(target, quantity, span.high if is_highest else span.low)

    loads: list[Quantity] = list(KVAR_OF_LOAD) if network.is_unbalanced else ["load_kw"]
    for active in loads:
        reactive = KVAR_OF_LOAD[active]
        case = corner.case_of([_PHASE_OF_LOAD[active]] if active in _PHASE_OF_LOAD else None)
        for bus in network.buses:
            target = Target(bus=bus.id)
            # A load without a profile may be off.
            off = None if SeriesKey(target, active) in ranges.profiled else 0.0
            take(target, active, ranges.of(target, active, getattr(bus, active) or 0.0, off), case)
            take(target, reactive, ranges.of(target, reactive), case)
    for part in network.devices:
        case = corner.case_of(part.phases)
        for quantity in part.quantities:
            take(Target(device=part.id), quantity, _device_span(part, quantity, ranges), case)
        if part.role == "pv":  # whatever the scenario says, the weather may give nothing, or all
            most_kw = part.size_kva if case == "supply" else 0.0
            steady.equipment.impose_range(
                part.id, PowerRange(min_kw=0.0, max_kw=most_kw, wish_kw=most_kw), {}
            )
        if isinstance(part, Charger) and (car := corner.worst_car(part.phase_options())):
            steady.equipment.by_id[part.id].phases = car
            wish_kw = -part.car_kw(phases=len(car), max_kw=None)
            steady.equipment.impose_range(
                part.id, PowerRange(min_kw=wish_kw, max_kw=0.0, wish_kw=wish_kw), {}
            )
    return steady


def _device_span(part: DevicePart, quantity: Quantity, ranges: ValueRanges) -> Span | None:
    """The values of one of a device's quantities that its fallback limit must allow for."""
    target = Target(device=part.id)
    stated = getattr(part, quantity)
    if quantity == "demand_kw":
        return ranges.of(target, quantity, stated, 0.0, part.size_kva)
    if quantity == "soc":
        return Span(low=0.5, high=0.5)
    # A device may be idle, but one that forms keeps its schedule, since an island's frequency hangs on it.
    may_idle = quantity == "schedule_kw" and (stated is None or not part.can_form)
    return ranges.of(target, quantity, stated, 0.0 if may_idle else None)

"""A site's devices, and all those of one bus as one supplier, which is how the paper's laws see them."""

import math
from collections.abc import Mapping
from itertools import groupby

from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.kind import Injection
from evengrid_grid.devices.offer import Offer
from evengrid_grid.limits import withheld_kw
from evengrid_grid.network import Network
from evengrid_grid.phases import phase_shares
from evengrid_grid.state import FREE, DeviceSetPoint, Role
from evengrid_plant.devices.charger import SimulatedCharger
from evengrid_plant.devices.device import Device
from evengrid_plant.devices.energy import SimulatedBattery, SimulatedLoad
from evengrid_plant.devices.site_device import (
    NO_POWER,
    ConnectionPoint,
    SimulatedDevice,
    SimulatedGenerator,
    SimulatedMains,
    SiteClock,
)
from evengrid_plant.engines.engine import Measurement

_DYNAMICS: dict[Role, type[SimulatedDevice]] = {
    "grid": SimulatedMains,
    "pv": SimulatedDevice,
    "battery": SimulatedBattery,
    "generator": SimulatedGenerator,
    "load": SimulatedLoad,
}


def simulated_devices(network: Network, clock: SiteClock) -> dict[str, SimulatedDevice]:
    """The network's devices by id, each with the dynamics of its role."""
    lines_kva = [0.0] * len(network.buses)
    for ends, capacity_kw in zip(network.line_ends, network.capacities_kw, strict=True):
        for bus in ends:
            lines_kva[bus] += capacity_kw
    placed = list(zip(network.devices, network.device_buses, strict=True))
    sources_kva = [0.0] * len(network.buses)
    for part, bus in placed:
        if part.role != "load":
            sources_kva[bus] += math.inf if part.role == "grid" else part.size_kva
    return {
        part.id: (SimulatedCharger if isinstance(part, Charger) else _DYNAMICS[part.role])(
            part,
            ConnectionPoint(bus=bus, clock=clock, lines_kva=lines_kva[bus], sources_kva=sources_kva[bus]),
        )
        for part, bus in placed
    }


class Aggregate(Device):
    """The devices of one bus as one supplier. Call `refresh` after any change to a member."""

    def __init__(self, members: list[SimulatedDevice]) -> None:
        super().__init__(wish_kw=0.0)
        self.members = members
        self.delivered_kw = 0.0
        self.curtailed_kw = 0.0
        self._asked_as_one = False
        self.refresh()

    @property
    def offer(self) -> Offer:
        return self._offer

    @property
    def setpoint_kw(self) -> float:
        """The sum of its members' set-points, which their reactive power may keep below the request."""
        return sum([each.setpoint_kw for each in self._running])

    @property
    def injection(self) -> Injection:
        return Injection(
            p_kw=sum([each.injection.p_kw for each in self._running]),
            q_kvar=sum([each.injection.q_kvar for each in self._running]),
        )

    @property
    def injected_phase_kva(self) -> list[complex]:
        """Its injection's P + jQ on each phase."""
        totals_kva = [0j, 0j, 0j]
        for each in self._running:
            for phase, share in enumerate(phase_shares(each.phases)):
                totals_kva[phase] += share * complex(*each.injection)
        return totals_kva

    @property
    def at_rest(self) -> bool:
        return all(each.at_rest for each in self._running)

    @property
    def is_balancing(self) -> bool:
        """Whether the mains is among its running members."""
        return any(each.part.role == "grid" for each in self._running)

    @property
    def is_asked(self) -> bool:
        return any(each.asked != FREE for each in self.members)

    def refresh(self) -> None:
        running = self._running = [each for each in self.members if each.online]
        offers = [each.offer for each in running]
        self.online = bool(running)
        self.forming = any(each.forming for each in running)
        self._offer = Offer(
            min_kw=sum([offer.min_kw for offer in offers]),
            max_kw=sum([offer.max_kw for offer in offers]),
            wish_kw=sum([offer.wish_kw for offer in offers]),
            cost_per_kwh=0.0 if self.is_balancing else 1.0,
            droop_kw_per_hz=sum([offer.droop_kw_per_hz for offer in offers]),
        )
        if self._asked_as_one:
            self._dispatch_by_cost()

    def advance(self, span_s: float) -> None:
        for each in self.members:
            if not each.at_rest:
                each.advance(span_s)

    def request(self, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        self.requested_kw = setpoint_kw
        self._asked_as_one = True
        self.refresh()

    def request_each(self, setpoints: Mapping[str, DeviceSetPoint]) -> None:
        self._asked_as_one = False
        for each in self.members:
            each.ask(setpoints.get(each.part.id, FREE))
        self.refresh()

    def return_to_schedule(self) -> None:
        self._asked_as_one = False
        for each in self.members:
            each.asked = FREE
            each.settle()
        self.refresh()

    def set_on_mains(self, on_mains: bool) -> bool:
        """Tell the members whether their island is on the mains. Returns whether that is news."""
        if self.members[0].on_mains == on_mains:
            return False
        for each in self.members:
            each.on_mains = on_mains
            each.refresh()
        return True

    def take_measurement(self, measured: Measurement, *, energised: bool) -> None:
        """Tell each member what it really delivers, and add up their output and their curtailment."""
        self.delivered_kw = self.curtailed_kw = 0.0
        for each in self.members:
            formed_kva = measured.formed_kva.get(each.part.id)
            each.energised = energised
            each.holds_island = formed_kva is not None
            each.delivered_phase_kva = measured.slack_phase_kva.get(each.part.id)
            if formed_kva is not None:
                each.delivered = Injection(p_kw=formed_kva.real, q_kvar=formed_kva.imag)
            else:
                each.delivered = each.injection if energised else NO_POWER
            self.delivered_kw += each.delivered.p_kw
            if each.part.role == "pv" and energised and each.online:
                self.curtailed_kw += withheld_kw(wish_kw=each.offer.wish_kw, p_kw=each.delivered.p_kw)

    def _dispatch_by_cost(self) -> None:
        """Dispatch the request in merit order. Members of equal cost move in proportion to their room."""
        left_kw = self.requested_kw - self._offer.wish_kw
        by_cost = sorted(self._running, key=lambda each: each.offer.cost_per_kwh)
        for _, equals in groupby(by_cost, key=lambda each: each.offer.cost_per_kwh):
            rooms_kw = {each: _room_kw(each.offer, rising=left_kw > 0) for each in equals}
            room_kw = sum(rooms_kw.values())
            used = min(left_kw / room_kw, 1.0) if room_kw else 0.0
            left_kw = left_kw - room_kw if used == 1 or not room_kw else 0.0
            for each, its_room_kw in rooms_kw.items():
                each.ask(DeviceSetPoint(p_kw=each.offer.wish_kw + used * its_room_kw))


def _room_kw(offer: Offer, *, rising: bool) -> float:
    return (offer.max_kw if rising else offer.min_kw) - offer.wish_kw

"""A site's equipment: reactive loads, and several devices to a bus that store and defer energy."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.fields import Quantity
from evengrid_grid.schema.circuit import Circuit
from evengrid_grid.schema.forest import Forest, line_ends
from evengrid_grid.schema.scenario import Event, Target
from evengrid_grid.schema.site import Site
from evengrid_grid.schema.site_checks import change_fault
from evengrid_plant.devices.aggregate import Aggregate
from evengrid_plant.devices.device import Injection
from evengrid_plant.devices.energy import SimulatedBattery
from evengrid_plant.devices.kinds import site_device
from evengrid_plant.devices.mains import SimulatedMains
from evengrid_plant.devices.pv import SimulatedPv
from evengrid_plant.devices.site_device import NOTHING, SOONEST_S, SimulatedDevice, SiteClock, Surroundings
from evengrid_plant.engines.engine import GridFormingSource, Measurement
from evengrid_plant.equipment import Equipment, Refused


class SiteEquipment(Equipment):
    grid: Site

    def __init__(self, site: Site) -> None:
        count = len(site.buses)
        self.clock = SiteClock()
        self.circuits = site.circuits
        self.by_id = _devices_of(site, self.circuits, self.clock)
        """In the order of the file."""
        self.mains = [each for each in self.by_id.values() if isinstance(each, SimulatedMains)]
        members = defaultdict(list)
        for device in self.by_id.values():
            members[device.bus].append(device)
        self.banks = {bus: Aggregate(devices) for bus, devices in members.items()}
        self.from_rated_a: Vector = np.array([circuit.from_rated_a for circuit in self.circuits])
        # By bus.
        self.load_kvar: Vector = np.array([bus.load_kvar for bus in site.buses])
        self.output_kw: Vector = np.zeros(count)
        self.curtailed_kw: Vector = np.zeros(count)
        self.newly_asked: set[int] = set()
        """Buses that have had a set-point since their meter last looked. The meter's reading answers it."""
        self._kvar_per_kw = [bus.load_kvar / bus.load_kw if bus.load_kw else None for bus in site.buses]
        self._lit: Flags = np.zeros(count, dtype=bool)
        self._parts = {device.id: device for device in site.devices}
        self._forming = [each for each in self.by_id.values() if each.forming]
        self._unmeasured: set[int] = set()
        """Buses whose devices have changed since the last power flow."""
        self._counting: dict[SimulatedDevice, None] = {}
        """The devices that store or defer energy now. Unlike a set, it has the same order in every run."""
        self._steady_for_s: float | None = None
        super().__init__(site, {site.buses[bus].id: bank for bus, bank in self.banks.items()})

    @property
    def formers(self) -> tuple[GridFormingSource, ...]:
        return tuple(filter(None, (device.former for device in self._forming)))

    @property
    def steady_for_s(self) -> float:
        if self._steady_for_s is None:
            spans_s = [each.steady_for_s for each in self._counting]
            self._steady_for_s = max(min(spans_s, default=math.inf), SOONEST_S)
        return self._steady_for_s

    def begin_scenario(self) -> None:
        self.clock.speed_up = self.grid.scenario.speed_up
        self._steady_for_s = None

    def settle(self, buses: list[int] | None = None) -> None:
        """Have every device, or those of some buses, at its set-point at once, as in a steady state."""
        for bus in self.banks if buses is None else sorted(self.banks.keys() & buses):
            for device in self.banks[bus].members:
                device.settle()
            self._note_change(bus)

    def advance(self, span_s: float) -> None:
        self._steady_for_s = None
        hours = span_s * self.clock.hours_per_s
        due = [device for device in self._counting if device.count_energy(hours)]
        super().advance(span_s)
        for device in due:
            before = device.offer
            device.refresh()
            if device.offer != before:
                self._note_change(device.bus)

    def take_islands(self, forest: Forest) -> None:
        """Tell each device whether it is on the mains."""
        fed = {each.bus for each in self.mains if each.online}
        for island in forest.islands:
            on_mains = not fed.isdisjoint(island)
            for bus in self.banks.keys() & island:
                members = self.banks[bus].members
                if members[0].on_mains != on_mains:
                    for device in members:
                        device.on_mains = on_mains
                        device.refresh()
                    self._note_change(bus)

    def take_measurement(self, measured: Measurement, energised: Flags) -> None:
        """Tell each device what it really delivers."""
        buses = self._unmeasured | {device.bus for device in self._forming}
        if energised is not self._lit:  # it is replaced whenever it changes
            buses |= self.banks.keys() & np.flatnonzero(energised != self._lit).tolist()
            self._lit = energised
        for bus in buses:
            self._measure(bus, measured, lit=energised.item(bus))
        self._unmeasured = set()
        self._steady_for_s = None

    def _measure(self, bus: int, measured: Measurement, *, lit: bool) -> None:
        bank = self.banks[bus]
        output_kw = curtailed_kw = 0.0
        for device in bank.members:
            formed_kva = measured.formed_kva.get(device.part.id)
            device.lit = lit
            device.holds_island = formed_kva is not None
            if formed_kva is not None:
                device.delivered = Injection(p_kw=formed_kva.real, q_kvar=formed_kva.imag)
            else:
                device.delivered = device.injection if lit else NOTHING
            output_kw += device.delivered.p_kw
            if isinstance(device, SimulatedPv) and lit and device.online:
                curtailed_kw += device.offer.wish_kw - device.delivered.p_kw
            if device.counts_energy:
                self._counting[device] = None
            else:
                self._counting.pop(device, None)
        self.output_kw[bus] = output_kw
        self.curtailed_kw[bus] = curtailed_kw
        self.setpoint_kw[bus] = bank.setpoint_kw

    def check(self, event: Event) -> None:
        if event.bus:
            self.bus(event.bus)
        if fault := change_fault(event.target, event.changed_keys, self._parts):
            raise Refused(fault)
        device = self.by_id.get(event.device or "")
        joins_mains = event.online and isinstance(device, SimulatedMains) and not device.online
        if device and joins_mains and (other := self._mains_joined_to(device.bus)):
            raise Refused(f"{other} is on too, so the two would form a loop through the public grid")

    def _check_closing(self, line: int) -> None:
        super()._check_closing(line)
        fed_by = [self._mains_joined_to(end) for end in self.ends[line]]
        if all(fed_by):
            name = self.grid.lines[line].name
            raise Refused(f"closing {name} would form a loop through the public grid: {' and '.join(fed_by)}")

    def _mains_joined_to(self, bus: int) -> str:
        forest = self.forest()
        return next((each.part.id for each in self.mains if each.online and forest.path(bus, each.bus)), "")

    def value(self, target: Target, quantity: Quantity) -> float:
        if target.device:
            return self.by_id[target.device].value(quantity)
        return (self.load_kw if quantity == "load_kw" else self.load_kvar).item(self.index[target.name])

    def set_value(self, target: Target, quantity: Quantity, value_kw: float) -> None:
        if target.device:
            device = self.by_id[target.device]
            device.set_value(quantity, value_kw)
            self._note_change(device.bus)
            return
        bus = self.index[target.name]
        if quantity == "load_kvar":
            load_kw = self.load_kw.item(bus)
            self._kvar_per_kw[bus] = value_kw / load_kw if load_kw else None
            self.load_kvar[bus] = value_kw
        elif value_kw != self.load_kw[bus]:
            self.load_kw[bus] = value_kw
            kvar_per_kw = self._kvar_per_kw[bus]
            if kvar_per_kw is not None:
                self.load_kvar[bus] = value_kw * kvar_per_kw
        else:
            return
        self.disturbed.add(bus)

    def end_schedule(self, target: Target) -> None:
        device = self.by_id[target.name]
        assert isinstance(device, SimulatedBattery)
        device.end_schedule()
        self._note_change(device.bus)

    def set_online(self, target: Target, *, online: bool) -> None:
        device = self.by_id[target.name]
        if device.online != online:
            device.online = online
            device.refresh()
            self._note_change(device.bus)
            self.rewired = True

    def take(self, bus: int, message: SetPoint) -> None:
        bank = self.banks[bus]
        if message.devices is None:
            assert message.setpoint_kw is not None
            bank.request(message.setpoint_kw)
        elif strangers := message.devices.keys() - {each.part.id for each in bank.members}:
            raise Refused(f"bus {self.bus_ids[bus]!r} has no device {min(strangers)!r}")
        else:
            bank.ask_each(message.devices)
        self._note_asked(bus)

    def fall_back(self, bus: int, limits_kw: Mapping[str, float]) -> None:
        bank = self.banks[bus]
        limited = [each for each in bank.members if each.part.id in limits_kw]
        bank.ask_each({each.part.id: each.reading().held_to(limits_kw[each.part.id]) for each in limited})
        self._note_asked(bus)

    def _note_asked(self, bus: int) -> None:
        self._take_stock(bus)
        self.newly_asked.add(bus)
        self.redispatched = True

    def _restore_values(self) -> None:
        for stated in self.grid.buses:
            self.set_value(Target(bus=stated.id), "load_kw", stated.load_kw)
            self.set_value(Target(bus=stated.id), "load_kvar", stated.load_kvar)
        for device in self.by_id.values():
            device.reset()
            self._note_change(device.bus)
        self.rewired = True

    def _note_change(self, bus: int) -> None:
        self.banks[bus].refresh()
        self._take_stock(bus)
        self.disturbed.add(bus)

    def _take_stock(self, bus: int) -> None:
        super()._take_stock(bus)
        self._unmeasured.add(bus)


def _devices_of(site: Site, circuits: list[Circuit], clock: SiteClock) -> dict[str, SimulatedDevice]:
    index = {bus.id: i for i, bus in enumerate(site.buses)}
    lines_kva = [0.0] * len(index)
    for ends, circuit in zip(line_ends(site), circuits, strict=True):
        for bus in ends:
            lines_kva[bus] += circuit.capacity_kva
    devices = {}
    for part in site.devices:
        bus = index[part.bus]
        surroundings = Surroundings(bus=bus, clock=clock, lines_kva=lines_kva[bus])
        devices[part.id] = site_device(part, surroundings)
    return devices

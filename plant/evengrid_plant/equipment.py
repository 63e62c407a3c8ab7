"""The loads, devices and breakers as they stand now. Every change is checked here, whoever asks."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.conductors import Phasors
from evengrid_grid.devices.kind import PowerRange
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.fields import PHASE_LOADS, Quantity
from evengrid_grid.network import Network
from evengrid_grid.notes import listed
from evengrid_grid.schema.circuit import Circuit
from evengrid_grid.schema.forest import Forest, grow_forest
from evengrid_grid.schema.scenario import BUS_QUANTITIES, Event, Target
from evengrid_grid.schema.sessions import LONGEST_STAY_H, time_of_day
from evengrid_grid.schema.site_checks import change_fault
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.devices.aggregate import Aggregate, simulated_devices
from evengrid_plant.devices.charger import SimulatedCharger
from evengrid_plant.devices.device import Device, DroopSupplier
from evengrid_plant.devices.site_device import SOONEST_S, SimulatedDevice, SiteClock
from evengrid_plant.engines.engine import GridFormingSource, Measurement
from evengrid_plant.loads import BusLoads


class Refused(EvengridError):
    """The change was not made; the message says why."""


class Equipment:
    """The loads, devices and breakers. All changes go through this class, so that its arrays stay true.

    Each supplied bus has one `Device`: the paper's supplier, or the `Aggregate` of a site's devices there.
    """

    def __init__(self, network: Network, suppliers: Mapping[str, Device] | None = None) -> None:
        """`suppliers` take the place of those that the file has at these buses."""
        count = len(network.buses)
        self.network = network
        self.bus_ids = network.bus_ids
        self.index = network.bus_index
        self.clock = SiteClock()
        self.by_id = simulated_devices(network, self.clock)
        """A site's devices, in the order of the file."""
        self.mains = [each for each in self.by_id.values() if each.part.role == "grid"]
        members = defaultdict(list)
        for device in self.by_id.values():
            members[device.bus].append(device)
        self.aggregates = {bus: Aggregate(devices) for bus, devices in members.items()}
        self.devices: dict[int, Device] = {
            **{bus: DroopSupplier(rating) for bus, rating in network.suppliers.items()},
            **{self.index[bus]: device for bus, device in (suppliers or {}).items()},
            **self.aggregates,
        }
        # By line.
        self.from_buses: Indices = np.array([start for start, _ in network.line_ends], dtype=np.intp)
        self.to_buses: Indices = np.array([end for _, end in network.line_ends], dtype=np.intp)
        self.closed: Flags = np.array([line.closed for line in network.lines], dtype=bool)
        self._first_closed = self.closed.copy()
        # By tap changer.
        self.tap_positions: tuple[float, ...] = tuple(each.position for each in network.tap_changers.values())
        self.tap_operations = [0] * len(self.tap_positions)
        # By bus. A device that is off shows its limits, and nothing else.
        self.loads = BusLoads(network)
        self.load_kw: Vector = self.loads.kw[0]
        """The balanced loads alone. Like `load_kvar`, it is a view of `loads`."""
        self.load_kvar: Vector = self.loads.kvar[0]
        self.supplying: Flags = np.zeros(count, dtype=bool)
        self.forming: Flags = np.zeros(count, dtype=bool)
        self.min_kw: Vector = np.zeros(count)
        self.max_kw: Vector = np.zeros(count)
        self.setpoint_kw: Vector = np.zeros(count)
        self.injected_kw: Vector = np.zeros(count)
        self.injected_kvar: Vector = np.zeros(count)
        self.injected_phase_kva: Phasors = np.zeros((count, 3), dtype=complex)
        """By bus and phase. It is kept on an unbalanced site alone."""
        self.droop_kw_per_hz: Vector = np.zeros(count)
        self.inertia_kw_s_per_hz: Vector = np.zeros(count)
        # By bus, of a site's devices, as of the last power flow.
        self.delivered_kw: Vector = np.zeros(count)
        self.curtailed_kw: Vector = np.zeros(count)
        # What has changed since the physics last looked.
        self.disturbed: set[int] = set()
        self.rewired = True
        self.retuned = False
        self.redispatched = False
        self.newly_asked: set[int] = set()
        """The buses whose devices have had a set-point that no meter reading has answered yet."""
        self._line_between = {frozenset(ends): k for k, ends in enumerate(network.line_ends)}
        self._parts = {part.id: part for part in network.devices}
        self._first_values = {
            bus: {quantity: device.value(quantity) for quantity in device.quantities}
            for bus, device in self.devices.items()
            if bus not in self.aggregates
        }
        self._forming = [each for each in self.by_id.values() if each.forming]
        self._moving: set[int] = set()
        self._energised: Flags = np.zeros(count, dtype=bool)
        self._unmeasured: set[int] = set()
        """The buses whose devices have changed since the last power flow."""
        self._counting: dict[SimulatedDevice, None] = {}
        """The devices that store or defer energy now. Unlike a set, it has the same order in every run."""
        self._steady_for_s: float | None = None
        for bus in self.devices:
            self._update_arrays(bus)

    # What the physics calls.

    @property
    def at_rest(self) -> bool:
        return not (self.disturbed or self.rewired or self.retuned or self.redispatched or self._moving)

    @property
    def steady_for_s(self) -> float:
        """The time until energy alone changes some device's offer, as when a battery runs empty."""
        if self._steady_for_s is None:
            spans_s = [each.steady_for_s for each in self._counting]
            self._steady_for_s = max(min(spans_s, default=math.inf), SOONEST_S)
        return self._steady_for_s

    @property
    def sources(self) -> tuple[GridFormingSource, ...]:
        return tuple(filter(None, [device.source for device in self._forming]))

    @property
    def circuits(self) -> list[Circuit]:
        """Each line's pi model at the present tap positions."""
        return self.network.circuits_at(self.tap_positions)

    def regulating(self, forest: Forest) -> list[bool]:
        """Whether each tap changer is fed from its high side. If not, no step would change its voltage."""
        sources = [each for each in self._forming if each.online]
        sources.sort(key=lambda each: each.part.slack_rank, reverse=True)
        found = []
        for line, bus in zip(self.network.tap_changers, self.network.regulated_buses, strict=True):
            to_slack = next(filter(None, (forest.path(bus, each.bus) for each in sources)), [])
            found.append(set(to_slack[:2]) == set(self.network.line_ends[line]))
        return found

    def forest(self, roots: list[bool] | None = None) -> Forest:
        """The present islands. Each is rooted at a bus that `roots` flags, or else at a supplying one."""
        closed = [(k, *ends) for k, ends in enumerate(self.network.line_ends) if self.closed[k]]
        return grow_forest(closed, roots or self.supplying.tolist())

    def forget_changes(self) -> set[int]:
        """Mark all changes as taken. Returns the buses that were disturbed."""
        disturbed = self.disturbed
        self.disturbed = set()
        self.rewired = self.retuned = self.redispatched = False
        return disturbed

    def begin_scenario(self) -> None:
        """Count the devices' energy by the scenario's clock from now on."""
        self.clock.speed_up = self.network.scenario.speed_up
        self._steady_for_s = None

    def settle(self, buses: list[int] | None = None) -> None:
        """Put a site's devices, or those of some buses, at their set-points, as in a steady state."""
        for bus in self.aggregates if buses is None else sorted(self.aggregates.keys() & buses):
            for device in self.aggregates[bus].members:
                device.settle()
            self._note_change(bus)

    def advance(self, span_s: float) -> None:
        """Count the energy that flowed in this time, and move each device on towards its set-point."""
        due = []
        if self._counting:
            self._steady_for_s = None
            hours = span_s * self.clock.hours_per_s
            due = [device for device in self._counting if device.count_energy(hours)]
        for bus in list(self._moving):
            self.devices[bus].advance(span_s)
            self._update_arrays(bus)
            self.redispatched = True
        for device in due:
            before = device.offer
            device.refresh()
            if device.offer != before or isinstance(device, SimulatedCharger):  # a full car may have left
                self._note_change(device.bus)

    def buses_on_mains(self, forest: Forest) -> set[int]:
        fed = {each.bus for each in self.mains if each.online}
        return {bus for island in forest.islands if not fed.isdisjoint(island) for bus in island}

    def take_islands(self, forest: Forest) -> None:
        """Tell each of a site's devices whether its island is on the mains."""
        on_mains = self.buses_on_mains(forest)
        for bus, aggregate in self.aggregates.items():
            if aggregate.set_on_mains(bus in on_mains):
                self._note_change(bus)

    def take_measurement(self, measured: Measurement, energised: Flags) -> None:
        """Tell each of a site's devices what it really delivers."""
        if not self.aggregates:
            return
        buses = self._unmeasured | {device.bus for device in self._forming}
        if energised is not self._energised:  # it is replaced whenever it changes
            buses |= self.aggregates.keys() & np.flatnonzero(energised != self._energised).tolist()
            self._energised = energised
        for bus in buses:
            aggregate = self.aggregates[bus]
            aggregate.take_measurement(measured, energised=energised.item(bus))
            self.delivered_kw[bus] = aggregate.delivered_kw
            self.curtailed_kw[bus] = aggregate.curtailed_kw
            self.setpoint_kw[bus] = aggregate.setpoint_kw
            for device in aggregate.members:
                if device.counts_energy:
                    self._counting[device] = None
                else:
                    self._counting.pop(device, None)
        self._unmeasured = set()
        self._steady_for_s = None

    def return_to_schedule(self, buses: list[int]) -> None:
        for bus in self.devices.keys() & buses:
            self.devices[bus].return_to_schedule()
            self._update_arrays(bus)

    # What events and commands call.

    def bus(self, name: str, *, with_supplier: bool = False) -> int:
        """The index of a bus. Raises `Refused`."""
        if name not in self.index:
            raise Refused(f"unknown bus {name[:80]!r}{suggestion(name[:80], self.index)}")
        if with_supplier and self.index[name] not in self.devices:
            raise Refused(f"bus {name!r} has no supplier")
        return self.index[name]

    def line(self, one_end: str, other_end: str) -> int:
        """The index of the line between two buses. Raises `Refused`."""
        line = self._line_between.get(frozenset((self.bus(one_end), self.bus(other_end))))
        if line is None:
            raise Refused(f"no line joins {one_end!r} and {other_end!r}")
        return line

    def check(self, event: Event) -> None:
        """Raises `Refused` unless the event's bus or device can take all of it."""
        if not self.network.has_voltages:
            if event.device:
                raise Refused("this grid is in the paper's model, and has suppliers in place of devices")
            self.bus(event.target.name, with_supplier=event.changed_keys != ["load_kw"])
            return
        if event.bus:
            self.bus(event.bus)
        if fault := change_fault(event.target, event.changed_keys, self._parts):
            raise Refused(fault)
        if not (self.network.is_unbalanced or set(event.changed_keys).isdisjoint(PHASE_LOADS)):
            raise Refused("this site runs as a balanced one; name a phase in its file, as in load_l1_kw: 0")
        device = self.by_id.get(event.device or "")
        if isinstance(device, SimulatedCharger) and event.session_keys:
            if not self.network.is_unbalanced and (event.car_phases or 3) < 3:
                raise Refused("this site runs as a balanced one; give its chargers phases: [L1, L2, L3]")
            if fault := device.session_fault(event):
                raise Refused(fault)
        joins_mains = event.online and device and device in self.mains and not device.online
        if device and joins_mains and (other := self._mains_joined_to(device.bus, self.forest())):
            raise Refused(f"{other} is on too, so the two would form a loop through the public grid")

    def value(self, target: Target, quantity: Quantity) -> float:
        if target.device:
            return self.by_id[target.device].value(quantity)
        bus = self.index[target.name]
        if quantity in BUS_QUANTITIES:
            return self.loads.value(bus, quantity)
        return self.devices[bus].value(quantity)

    def set_value(self, target: Target, quantity: Quantity, value: float) -> None:
        """Change a quantity of a bus or a device. A load keeps its power factor as `load_kw` changes."""
        if target.device:
            device = self.by_id[target.device]
            device.set_value(quantity, value)
            self._note_change(device.bus)
            return
        bus = self.index[target.name]
        if quantity in BUS_QUANTITIES:
            changed = self.loads.set_value(bus, quantity, value)
        else:
            supplier = self.devices[bus]
            before = supplier.offer
            supplier.set_value(quantity, value)
            changed = supplier.offer != before
            self._update_arrays(bus)
        if changed:
            self.disturbed.add(bus)

    def impose_range(self, name: str, power_range: PowerRange, values: Mapping[Quantity, float]) -> None:
        """Give a device a range that was worked out elsewhere, and those of these values that it has."""
        device = self.by_id[name]
        device.impose_range(power_range, values)
        self._note_change(device.bus)

    def change_session(self, event: Event, *, clock_s: float) -> str:
        """Carry out a checked event on a charger's session, this long after the start by the site's clock."""
        charger = self.by_id[event.target.name]
        assert isinstance(charger, SimulatedCharger)
        leaves_s = clock_s + 3600 * (event.stay_h or min(charger.part.default_stay_h, LONGEST_STAY_H))
        done = charger.change_session(event, departure=time_of_day(self.network.scenario.start, leaves_s))
        self._note_change(charger.bus)
        return done

    def end_schedule(self, target: Target) -> None:
        device = self.by_id[target.name]
        device.clear_value("schedule_kw")
        self._note_change(device.bus)

    def set_online(self, target: Target, *, online: bool) -> None:
        device = self.by_id[target.device] if target.device else self.devices[self.index[target.name]]
        if device.online == online:
            return
        device.online = online
        self.rewired = True
        if isinstance(device, SimulatedDevice):
            device.refresh()
            self._note_change(device.bus)
        else:
            self._note_change(self.index[target.name])

    def switch(self, line: int, *, closed: bool) -> None:
        """Move a breaker. Raises `Refused` if that would close a loop."""
        if self.closed[line] == closed:
            return
        if closed:
            self._check_closing(line)
        self.closed[line] = closed
        self.rewired = True
        self.disturbed.update(self.network.line_ends[line])

    def set_taps(self, positions: Sequence[float]) -> None:
        """Move the tap changers, and count each step as an operation."""
        for i, line in enumerate(self.network.tap_changers):
            if steps := positions[i] - self.tap_positions[i]:
                self.tap_operations[i] += round(abs(steps))
                self.rewired = True
                self.disturbed.update(self.network.line_ends[line])
        self.tap_positions = tuple(positions)

    def restore(self) -> None:
        """Put loads, devices' limits and breakers back as the file has them."""
        # Opening comes first and closing last, so that nothing meets a loop on the way.
        self._restore_breakers(closed=False)
        self.disturbed.update(self.loads.restore())
        if self.network.has_voltages:
            self.disturbed.update(range(len(self.bus_ids)))
        for bus, values in self._first_values.items():
            target = Target(bus=self.bus_ids[bus])
            self.set_online(target, online=True)
            for quantity, value in values.items():
                self.set_value(target, quantity, value)
        for device in self.by_id.values():
            device.reset()
            self._note_change(device.bus)
            self.rewired = True
        self._restore_breakers(closed=True)

    # What controllers call.

    def request(self, bus: int, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        """Give a bus's supplier, or all its devices as one, a set-point."""
        device = self.devices[bus]
        droop_before = device.offer.droop_kw_per_hz
        self.redispatched |= setpoint_kw != device.requested_kw
        device.request(setpoint_kw, droop_kw_per_hz)
        self.retuned |= device.offer.droop_kw_per_hz != droop_before
        self._note_request(bus)

    def request_each(self, bus: int, setpoints: Mapping[str, DeviceSetPoint]) -> None:
        """Give a bus's devices a set-point each, and free those that are not named. Raises `Refused`."""
        aggregate = self.aggregates[bus]
        if strangers := setpoints.keys() - {each.part.id for each in aggregate.members}:
            raise Refused(f"bus {self.bus_ids[bus]!r} has no device {min(strangers)!r}")
        aggregate.request_each(setpoints)
        self._note_request(bus)

    def _check_closing(self, line: int) -> None:
        forest = self.forest()
        name = self.network.line_names[line]
        ends = self.network.line_ends[line]
        if loop := forest.path(*ends):
            buses = listed([self.bus_ids[bus] for bus in loop], 40)
            raise Refused(f"closing {name} would form a loop through {buses}")
        fed_by = [self._mains_joined_to(end, forest) for end in ends]
        if all(fed_by):
            raise Refused(f"closing {name} would form a loop through the public grid: {' and '.join(fed_by)}")

    def _mains_joined_to(self, bus: int, forest: Forest) -> str:
        return next((each.part.id for each in self.mains if each.online and forest.path(bus, each.bus)), "")

    def _restore_breakers(self, *, closed: bool) -> None:
        for line in np.flatnonzero(self._first_closed == closed).tolist():
            self.switch(line, closed=closed)

    def _note_request(self, bus: int) -> None:
        self._update_arrays(bus)
        if bus in self.aggregates:
            self.newly_asked.add(bus)
            self.redispatched = True

    def _note_change(self, bus: int) -> None:
        if aggregate := self.aggregates.get(bus):
            aggregate.refresh()
        self._update_arrays(bus)
        self.disturbed.add(bus)

    def _update_arrays(self, bus: int) -> None:
        device = self.devices[bus]
        offer = device.offer
        injection = device.injection
        on = device.online
        self.supplying[bus] = on
        self.forming[bus] = on and device.forming
        self.min_kw[bus] = offer.min_kw
        self.max_kw[bus] = offer.max_kw
        self.setpoint_kw[bus] = device.setpoint_kw if on else 0.0
        self.injected_kw[bus] = injection.p_kw if on else 0.0
        self.injected_kvar[bus] = injection.q_kvar if on else 0.0
        if self.network.is_unbalanced:
            self.injected_phase_kva[bus] = self.aggregates[bus].injected_phase_kva
        self.droop_kw_per_hz[bus] = offer.droop_kw_per_hz if on else 0.0
        self.inertia_kw_s_per_hz[bus] = device.inertia_kw_s_per_hz if on else 0.0
        self._unmeasured.add(bus)
        if device.at_rest:
            self._moving.discard(bus)
        else:
            self._moving.add(bus)

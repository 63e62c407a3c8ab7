"""The loads, devices and breakers as they stand now. Every change is checked here, whoever asks."""

from collections.abc import Mapping

import numpy as np

from evengrid_broker.protocol.messages import SetPoint
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.fields import Quantity
from evengrid_grid.network import Network
from evengrid_grid.notes import listed
from evengrid_grid.schema.forest import Forest, grow_forest, line_ends
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.scenario import Event, Target
from evengrid_plant.devices.device import Device


class Refused(EvengridError):
    """The change was not made; the message says why."""


class Equipment:
    """Devices are changed through it alone, so that its arrays always show them as they are."""

    def __init__(self, grid: AnyGrid, devices: Mapping[str, Device]) -> None:
        count = len(grid.buses)
        self.grid = grid
        self.network = Network(grid)
        self.bus_ids = [bus.id for bus in grid.buses]
        self.index = {bus: i for i, bus in enumerate(self.bus_ids)}
        self.devices = {self.index[bus]: device for bus, device in devices.items()}
        # By line.
        self.ends = line_ends(grid)
        self.from_buses: Indices = np.array([start for start, _ in self.ends], dtype=np.intp)
        self.to_buses: Indices = np.array([end for _, end in self.ends], dtype=np.intp)
        self.closed: Flags = np.array([line.closed for line in grid.lines], dtype=bool)
        self._first_closed = self.closed.copy()
        # By bus. A device that is off shows its limits, and nothing else.
        self.load_kw: Vector = np.array([bus.load_kw for bus in grid.buses])
        self.supplying: Flags = np.zeros(count, dtype=bool)
        self.forming: Flags = np.zeros(count, dtype=bool)
        self.min_kw: Vector = np.zeros(count)
        self.max_kw: Vector = np.zeros(count)
        self.setpoint_kw: Vector = np.zeros(count)
        self.injected_kw: Vector = np.zeros(count)
        self.injected_kvar: Vector = np.zeros(count)
        self.droop_kw_per_hz: Vector = np.zeros(count)
        self.inertia_kw_s_per_hz: Vector = np.zeros(count)
        # What has changed since the physics last looked.
        self.disturbed: set[int] = set()
        self.rewired = True
        self.retuned = False
        self.redispatched = False
        self._line_between = {frozenset(ends): k for k, ends in enumerate(self.ends)}
        self._moving: set[int] = set()
        self._first_values = {
            bus: {quantity: device.value(quantity) for quantity in device.quantities}
            for bus, device in self.devices.items()
        }
        for bus in self.devices:
            self._take_stock(bus)

    @property
    def at_rest(self) -> bool:
        return not (self.disturbed or self.rewired or self.retuned or self.redispatched or self._moving)

    def forget_changes(self) -> set[int]:
        """Returns the buses that were disturbed."""
        disturbed = self.disturbed
        self.disturbed = set()
        self.rewired = self.retuned = self.redispatched = False
        return disturbed

    def begin_scenario(self) -> None:
        """A site's energy then counts by the scenario's clock."""

    def advance(self, span_s: float) -> None:
        for bus in list(self._moving):
            self.devices[bus].advance(span_s)
            self._take_stock(bus)
            self.redispatched = True

    def forest(self, roots: list[bool] | None = None) -> Forest:
        """Each island is rooted at one of `roots`, which are by bus, or else at a supplier."""
        closed = [(k, *ends) for k, ends in enumerate(self.ends) if self.closed[k]]
        return grow_forest(closed, roots or self.supplying.tolist())

    def bus(self, name: str, *, with_supplier: bool = False) -> int:
        if name not in self.index:
            raise Refused(f"unknown bus {name[:80]!r}{suggestion(name[:80], self.index)}")
        if with_supplier and self.index[name] not in self.devices:
            raise Refused(f"bus {name!r} has no supplier")
        return self.index[name]

    def line(self, one_end: str, other_end: str) -> int:
        line = self._line_between.get(frozenset((self.bus(one_end), self.bus(other_end))))
        if line is None:
            raise Refused(f"no line joins {one_end!r} and {other_end!r}")
        return line

    def check(self, event: Event) -> None:
        """Raises `Refused` unless the event's bus or device can take all of it."""
        if event.device:
            raise Refused("this grid is in the paper's model, and has suppliers in place of devices")
        self.bus(event.target.name, with_supplier=event.changed_keys != ["load_kw"])

    def value(self, target: Target, quantity: Quantity) -> float:
        bus = self.index[target.name]
        return self.load_kw.item(bus) if quantity == "load_kw" else self.devices[bus].value(quantity)

    def set_value(self, target: Target, quantity: Quantity, value_kw: float) -> None:
        bus = self.index[target.name]
        if quantity == "load_kw":
            changed = self.load_kw[bus] != value_kw
            self.load_kw[bus] = value_kw
        else:
            device = self.devices[bus]
            before = device.offer
            device.set_value(quantity, value_kw)
            changed = device.offer != before
            self._take_stock(bus)
        if changed:
            self.disturbed.add(bus)

    def end_schedule(self, target: Target) -> None:
        """Only a site's battery has one to end."""

    def set_online(self, target: Target, *, online: bool) -> None:
        bus = self.index[target.name]
        if self.devices[bus].online != online:
            self.devices[bus].online = online
            self._take_stock(bus)
            self.rewired = True
            self.disturbed.add(bus)

    def switch(self, line: int, *, closed: bool) -> None:
        if self.closed[line] == closed:
            return
        if closed:
            self._check_closing(line)
        self.closed[line] = closed
        self.rewired = True
        self.disturbed.update(self.ends[line])

    def _check_closing(self, line: int) -> None:
        if loop := self.forest().path(*self.ends[line]):
            buses = listed([self.bus_ids[bus] for bus in loop], 40)
            raise Refused(f"closing {self.grid.lines[line].name} would form a loop through {buses}")

    def take(self, bus: int, message: SetPoint) -> None:
        """Raises `Refused`."""
        if message.setpoint_kw is None:
            raise Refused("this grid is in the paper's model, and takes no set-points for devices")
        self.request(bus, message.setpoint_kw, message.droop_kw_per_hz)

    def request(self, bus: int, setpoint_kw: float, droop_kw_per_hz: float | None = None) -> None:
        device = self.devices[bus]
        droop_before = device.offer.droop_kw_per_hz
        self.redispatched |= setpoint_kw != device.requested_kw
        device.request(setpoint_kw, droop_kw_per_hz)
        self.retuned |= device.offer.droop_kw_per_hz != droop_before
        self._take_stock(bus)

    def return_to_schedule(self, buses: list[int]) -> None:
        for bus in self.devices.keys() & buses:
            self.devices[bus].return_to_schedule()
            self._take_stock(bus)

    def restore(self) -> None:
        """Put loads, devices' limits and breakers back as the file has them."""
        # Opening comes first and closing last, so that nothing meets a loop on the way.
        self._restore_breakers(closed=False)
        self._restore_values()
        self._restore_breakers(closed=True)

    def _restore_breakers(self, *, closed: bool) -> None:
        for line in np.flatnonzero(self._first_closed == closed).tolist():
            self.switch(line, closed=closed)

    def _restore_values(self) -> None:
        for stated in self.grid.buses:
            self.set_value(Target(bus=stated.id), "load_kw", stated.load_kw)
        for bus, values in self._first_values.items():
            target = Target(bus=self.bus_ids[bus])
            self.set_online(target, online=True)
            for quantity, value in values.items():
                self.set_value(target, quantity, value)

    def _take_stock(self, bus: int) -> None:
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
        self.droop_kw_per_hz[bus] = offer.droop_kw_per_hz if on else 0.0
        self.inertia_kw_s_per_hz[bus] = device.inertia_kw_s_per_hz if on else 0.0
        if device.at_rest:
            self._moving.discard(bus)
        else:
            self._moving.add(bus)

"""The agents, gateways and emulator in virtual time. Registers pass between them, without a socket."""

import copy
import itertools
import math
from datetime import UTC, datetime

from evengrid.configuring.gateway_configs import for_devices, gateway_configs, uplinks_of, with_real_timing
from evengrid.simulation.world import PLANT, World
from evengrid_broker.protocol.wire import as_received
from evengrid_gateway.core import Gateway
from evengrid_gateway.driver import GatewayIo
from evengrid_gateway.emulator.addresses import on_loopback
from evengrid_gateway.emulator.console import run_command
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.emulator.dialling import REDIAL_S, SLOW_REDIAL_S
from evengrid_gateway.monitor.core import Monitor
from evengrid_gateway.ocpp.central import CentralSystem
from evengrid_gateway.ocpp.rpc import RpcPeer
from evengrid_gateway.point_map import ocpp_ids_of
from evengrid_gateway.readings import ResponseTimeout
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from evengrid_grid.schema.building import build_grid
from evengrid_importers.sources import read_grid


def wired(site="farm", next_port=None, **changes):
    """Returns a site with an address for every part. `changes` has keys to add under a part's name."""
    site = read_grid(site) if isinstance(site, str) else site
    data = copy.deepcopy(
        grid_data(on_loopback(with_real_timing(site), next_port or itertools.count(1).__next__))
    )
    for part in (*data["lines"], *data["devices"]):
        if isinstance(part.get("sunspec"), str):
            host, port = part["sunspec"].split(":")
            part["sunspec"] = {"host": host, "port": int(port)}
        for key, value in changes.pop(part.get("id") or f"{part['from']}-{part['to']}", {}).items():
            part[key] = (part.get(key) or {}) | value if isinstance(value, dict) else value
    return build_grid(data | changes)


def at_once(coroutine):
    """Returns the result of a coroutine that never waits."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError("it waited")


class UnitPort:
    def __init__(self, rig, entry):
        self._rig = rig
        self._unit = rig.emulator.units[entry.socket][entry.unit]
        self._timeout_s = entry.timeout_s

    def _wait(self):
        if self._unit.take_request() > self._timeout_s:
            raise ResponseTimeout("late")

    async def read(self, address, count, table="holding"):
        self._wait()
        return self._unit.read(address, count, table)

    async def write(self, address, words, function=16):
        rig = self._rig
        rig.written.append((rig.now_s, self._unit.names[0], address, list(words)))
        self._wait()
        self._unit.write(rig.now_s, address, words, function)
        rig.emulator.advance(rig.now_s)


class LoopedPeer(RpcPeer):
    """One end of an OCPP connection whose other end answers at once."""

    def __init__(self, send, handlers, while_waiting=None):
        super().__init__(send, handlers)
        self._while_waiting = while_waiting

    async def until(self, condition, *, timeout_s):
        if self._while_waiting and not condition():
            await self._while_waiting()


class OcppConnection:
    """An emulated charger's connection. Real frames pass, and go into the rig's `frames`."""

    def __init__(self, rig, name):
        self.charger = rig.emulator.charge_points[name]
        self._state = rig.central.charge_points[name]

        async def down(text):
            rig.frames.append((name, "gateway", text))
            await self._near.receive(text)
            rig.emulator.advance(rig.now_s)

        async def up(text):
            rig.frames.append((name, "charger", text))
            await self._far.receive(text)

        self._near = LoopedPeer(up, self.charger.handlers)
        self._far = LoopedPeer(down, self._state.handlers, self.flush)
        self._state.connect(self._far)
        self.charger.must_redial = False
        self.charger.go_online()

    async def flush(self):
        await self.charger.flush(self._near)

    def hang_up(self):
        self._state.disconnect(self._far, "it has hung up")
        self.charger.go_offline()


class Rig(World):
    """Drivers are polled on the second, and gateways report 0.4 s later. `truth` is the emulator's own."""

    EPOCH_S = datetime(2031, 1, 13, 18, tzinfo=UTC).timestamp()

    def __init__(self, site, quirks=None, *, writes=True, groups=None, play=False, emulated=None):
        self.site = for_devices(site)
        super().__init__(self.site, play=False)
        quirks = {"": set(quirks.split())} if isinstance(quirks, str) else quirks or {}
        self.emulator = Emulator(emulated or self.site, quirks, play=play, utc_s=self.EPOCH_S)
        self.frames = []
        self._connections = {}
        self._dials_s = {}
        self.written = []
        self.notices = []
        self.silenced = set()
        """Buses whose agents' set-points are lost."""
        self.configs = gateway_configs(self.site, groups)
        self._writes = writes
        self._monitor = Monitor(Network(self.site), uplinks_of(self.site))
        self._steps = 0
        self._runs = itertools.count(1)
        self.start_gateways()

    def start_gateways(self):
        self.kill_gateways()
        clocks = {"clock": lambda: self.now_s, "utc": lambda: self.EPOCH_S + self.now_s}
        self.central = CentralSystem(ocpp_ids_of(self.site.devices), **clocks)
        self._has_new_session = False
        for charge_point in self.central.charge_points.values():
            charge_point.on_session = lambda: setattr(self, "_has_new_session", True)
        self.io = GatewayIo(
            port_of=lambda entry: UnitPort(self, entry), publish=None, central=self.central, **clocks
        )
        self.gateways = [
            Gateway(each, self.io, run=next(self._runs), writes=self._writes) for each in self.configs
        ]

    def kill_gateways(self):
        self.gateways = []
        while self._connections:
            self._connections.popitem()[1].hang_up()

    def serve_chargers(self):
        """Lets each charger dial in or hang up, and say what it has to."""
        for name, charger in self.emulator.charge_points.items():
            if name in self._connections and (charger.must_redial or not charger.is_plugged):
                self._connections.pop(name).hang_up()
            if name in self._connections:
                self._dials_s[name] = self.now_s + (
                    SLOW_REDIAL_S if "slow-redial" in charger.quirks else REDIAL_S
                )
            elif self.gateways and charger.is_plugged and self.now_s >= self._dials_s.get(name, 0):
                self._connections[name] = OcppConnection(self, name)
        self.emulator.advance(self.now_s)
        for connection in self._connections.values():
            at_once(connection.flush())
        if self._has_new_session:
            self._has_new_session = False
            self._sync(each for gateway in self.gateways for each in gateway.devices)

    def stop_gateways(self, *, releases=False):
        """Lets the gateways leave their devices, and returns what they say at their exit."""
        for bus in (bus for gateway in self.gateways for bus in gateway.buses.values()):
            bus.leave(releases=releases)
        self.run(8)
        gateways = self.gateways
        self.kill_gateways()
        notices = [each.alarms.exit_notices(each.devices, releases=releases) for each in gateways]
        return [notice.text for each in notices for notice in each]

    @property
    def troubles(self):
        return self.summary.ac.gateways.troubles

    def type(self, text):
        self.emulator.advance(self.now_s)
        run_command(self.emulator, text)
        self.serve_chargers()

    def run(self, span_s):
        self.run_until(self.now_s + span_s)
        return self.truth

    def run_safely(self, span_s):
        """Runs, and asserts that the site is within all its limits at every instant."""
        before = self.emulator.plant.summary().ac.totals
        truth = self.run(span_s)
        after = self.emulator.plant.summary().ac.totals
        assert truth.violations == []
        assert (after.overloaded_s, after.voltage_violated_s) == (
            before.overloaded_s,
            before.voltage_violated_s,
        )
        return truth

    @property
    def truth(self):
        self.emulator.advance(self.now_s)
        return site_point_of(Network(self.emulator.plant.grid), self.emulator.plant.snapshot())

    @property
    def state(self):
        """The site as the monitor knows it from the gateways' reports."""
        return self._monitor.snapshot(self.now_s, self.now_s, "running").state

    @property
    def summary(self):
        return self._monitor.snapshot(self.now_s, self.now_s, "running").summary

    def logged_with(self, text):
        return [each for each in self.notices if text in each]

    def _sync(self, devices):
        for device in devices:
            if device.writer:
                at_once(device.writer.sync())

    def _run_plant(self):
        self.serve_chargers()
        for gateway in self.gateways:
            if self._steps % 2 == 0:
                for driver in gateway.drivers:
                    at_once(driver.poll())
                self._sync(gateway.devices)
            else:
                self._tick(gateway)
        self._steps += 1
        self._plant_due_s = math.floor(self._steps / 2) + 0.4 * (self._steps % 2)

    def _tick(self, gateway):
        output = gateway.tick(self.now_s)
        for bus, meter in output.meters.items():
            self._send(PLANT, bus, meter)
        for bus, border in output.borders.items():
            for other in self.gateways:
                if bus in other.config.borders_received:
                    other.take_border(self.now_s, bus, as_received(border))
        self._monitor.receive(self.now_s, gateway.config.name, as_received(output.report))
        self.notices += [each.text for each in output.report.notices]

    def _deliver(self, receiver, posts):
        if receiver != PLANT:
            return super()._deliver(receiver, posts)
        self.emulator.advance(self.now_s)
        for bus, setpoint in posts:
            for gateway in self.gateways:
                if bus in gateway.buses and bus not in self.silenced:
                    gateway.buses[bus].take_setpoint(self.now_s, setpoint)
                    self._sync(gateway.buses[bus].devices)
        return None

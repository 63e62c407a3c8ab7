"""The agents, gateways and emulator in virtual time. Registers pass between them, without a socket."""

import copy
import itertools
import math

from evengrid.configuring.gateway_configs import for_devices, gateway_configs, uplinks_of, with_real_timing
from evengrid.simulation.world import PLANT, World
from evengrid_broker.protocol.wire import as_received
from evengrid_gateway.core import Gateway
from evengrid_gateway.driver import GatewayIo
from evengrid_gateway.emulator.addresses import on_loopback
from evengrid_gateway.emulator.console import run_command
from evengrid_gateway.emulator.core import Emulator
from evengrid_gateway.monitor.core import Monitor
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


class Rig(World):
    """Drivers are polled on the second, and gateways report 0.4 s later. `truth` is the emulator's own."""

    def __init__(self, site, quirks=None, *, writes=True, groups=None, play=False, emulated=None):
        self.site = for_devices(site)
        super().__init__(self.site, play=False)
        quirks = {"": set(quirks.split())} if isinstance(quirks, str) else quirks or {}
        self.emulator = Emulator(emulated or self.site, quirks, play=play)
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
        io = GatewayIo(clock=lambda: self.now_s, port_of=lambda entry: UnitPort(self, entry), publish=None)
        self.gateways = [
            Gateway(each, io, run=next(self._runs), writes=self._writes) for each in self.configs
        ]

    def stop_gateways(self, *, releases=False):
        """Lets the gateways leave their devices, and returns what they say at their exit."""
        for bus in (bus for gateway in self.gateways for bus in gateway.buses.values()):
            bus.leave(releases=releases)
        self.run(8)
        gateways, self.gateways = self.gateways, []
        notices = [each.alarms.exit_notices(each.devices, releases=releases) for each in gateways]
        return [notice.text for each in notices for notice in each]

    @property
    def troubles(self):
        return self.summary.ac.gateways.troubles

    def type(self, text):
        self.emulator.advance(self.now_s)
        run_command(self.emulator, text)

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
        self.emulator.advance(self.now_s)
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

"""`commission` against the emulator, whose true wiring and state the tests know."""

import asyncio
import copy
import itertools
import json
import math
import os
import random
import signal

import pytest
from pytest import approx

from evengrid.configuring.gateway_configs import uplinks_of
from evengrid.live.commissioning_report import findings_text
from evengrid_gateway.commissioning.bench import Bench
from evengrid_gateway.commissioning.feeder import Feeder
from evengrid_gateway.commissioning.findings import Change, Examiner
from evengrid_gateway.commissioning.step_test import run_step_tests
from evengrid_gateway.driver import GatewayIo
from evengrid_gateway.emulator.console import run_command
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.state import DeviceSetPoint
from tests.gateway.rig import Rig, UnitPort, wired
from tests.gateway.sockets import emulating, on_free_ports
from tests.harness import background, eventually, finished
from tests.sites import BATTERY, CHARGER, LINE, MAINS, PV, farm, two_buses

SWEEPS = bool(os.environ.get("EVENGRID_SWEEP"))
"""Runs every wiring fault, and not one in five."""


class Commissioning:
    """Runs it in virtual time, and keeps the worst of the true state."""

    def __init__(self, site, quirks=None, *, writes=True, emulated=None, each_poll=None, before=None):
        self.rig = rig = Rig(site, quirks, emulated=emulated)
        rig.emulator.plant.tick_s = 0.5
        if before:
            before(rig)
        self._each_poll = each_poll
        io = GatewayIo(clock=lambda: rig.now_s, port_of=lambda entry: UnitPort(rig, entry), publish=None)
        self.bench = Bench(rig.configs[0], io, self._sleep, writes=writes)
        self.first = rig.truth
        self.points = []
        self.found = asyncio.run(self._run(Feeder(rig.site, uplinks_of(rig.site))))

    async def _sleep(self, span_s):
        self.rig.now_s += span_s
        self.rig.emulator.advance(self.rig.now_s)
        self.points.append(self.rig.emulator.plant.snapshot())
        if self._each_poll:
            self._each_poll(self)

    async def _run(self, feeder):
        steady = await self.bench.start()
        results = await run_step_tests(self.bench, feeder, lambda name: None)
        return Examiner(self.bench, feeder, steady).findings(results)

    def assert_harmless(self):
        first = self.points[0].ac
        for point in self.points:
            assert all(
                now <= max(1, was + 1e-3) for now, was in zip(point.ac.loadings, first.loadings, strict=True)
            )
            assert all(
                min(0.9, was) <= now <= max(1.1, was + 1e-4)
                for now, was in zip(point.ac.voltages_pu, first.voltages_pu, strict=True)
            )
        self.rig.now_s += 60
        for name, device in self.rig.truth.devices.items():
            rating = DeviceSetPoint(p_kw=approx(-self.bench.devices[name].part.size_kva, abs=0.01))
            assert device.asked in (self.first.devices[name].asked, rating)  # which is no limit to a charger


def sunny(barn_kw):
    """The farm with cars on charge. With 70 kW from the barn it is overloaded, and they cannot be dimmed."""
    return wired(
        farm(), **{"chargers": {"demand_kw": 15, "rated_kw": 22}, "barn-roof": {"available_kw": barn_kw}}
    )


def house(*devices, max_a=100, load_kw=3, **changes):
    return wired(two_buses(MAINS, *devices, line=LINE | {"max_a": max_a}, load_kw=load_kw), **changes)


@pytest.mark.slow
def test_a_site_that_is_wired_rightly_has_no_fault():
    run = Commissioning(sunny(35), "legacy coarse noisy unbalanced shifting-scale")
    assert (run.found.faults, run.found.changes, run.found.swaps) == ([], [], [])
    assert all("put back as it was found" in rows for rows in run.found.devices.values())
    answered = run.found.devices["shed-roof"][1]
    assert [line for line in run.bench.drivers if line in answered] == [
        "street-board",
        "board-barn",
        "barn-shed",
    ]
    run.assert_harmless()


def wiring_faults():
    lines = [line.name for line in farm().lines]
    devices = {part.id: part.bus for part in farm().devices[1:]}
    rng = random.Random(0)
    for line in lines:
        yield line, "reversed", f"the meter of {line} is REVERSED"
    for one, other in rng.sample(list(itertools.combinations(lines, 2)), 4):
        yield one, f"swapped:{other}", f"the meters of {one} and {other} are SWAPPED"
    for name, own in devices.items():
        bus = rng.choice([each.id for each in farm().buses if each.id not in (own, "street")])
        yield name, f"bus:{bus}", f"{name} is at ANOTHER BUS, {bus}"
    for name in rng.sample(list(devices), 2):
        phase = rng.choice(["L1", "L2", "L3"])
        yield name, f"phase:{phase}", f"{name} is on the phase {phase} alone"
    for name in ("barn-roof", "shed-roof", "street-board", "board-dairy"):
        yield name, "reversed-kvar", f"the reactive power of {name} is REVERSED"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "quirk", "named"), list(wiring_faults())[:: 1 if SWEEPS else 5])
def test_each_wiring_fault_is_named_alone(name, quirk, named):
    run = Commissioning(sunny(35 if name == "chargers" else 70), {name: {quirk}, "": {"noisy"}})
    assert [fault[: len(named)] for fault in run.found.faults] == [named]
    assert "or else" not in run.found.faults[0]
    run.assert_harmless()


@pytest.mark.slow
def test_two_faults_are_both_named_with_the_lines_to_change(tmp_path):
    site = sunny(70)
    run = Commissioning(site, {"street-board": {"reversed"}, "shed-roof": {"bus:house"}})
    assert sorted(run.found.changes) == [
        Change("shed-roof", "bus", "house"),
        Change("street-board", "invert", True, "sunspec"),
    ]
    assert "street-board is loaded to 1.0" in run.found.outside_limits[0]
    write_grid(site, path := tmp_path / "site.yaml")
    rows = path.read_text().splitlines()
    for row in findings_text(run.found, site, path).splitlines()[-2:]:
        _, number, name, edit = row.split(":", 3)
        assert name.strip().split("-")[0] in rows[int(number) - 1]
        assert edit in (" bus: house", " under sunspec, set invert: true")


def test_reactive_power_that_all_have_reversed_is_told_by_the_voltage():
    run = Commissioning(house(PV), {"": {"reversed-kvar"}})
    assert run.found.faults == ["the reactive power of pv, A-B is REVERSED"]


@pytest.mark.parametrize(
    ("quirk", "says", "changes"),
    [
        ("", "it went to its fallback value", []),
        ("legacy", "RETURNS TO ITS OWN CONTROL", []),
        ("no-timer", "KEEPS ITS LAST SETTING", []),
        ("dead-timer", "DOES NOTHING", [Change("pv", "revert", False, "sunspec")]),
        ("legacy standing-limit", "KEEPS ITS LAST SETTING", []),
        ("no-effect", "the write has no effect", []),
        ("drops-writes", "does not keep what is written", []),
    ],
)
def test_the_revert_timer_is_tried(quirk, says, changes):
    run = Commissioning(house(PV | {"max_kvar": 0}), quirk)
    assert says in " ".join(run.found.devices["pv"])
    assert run.found.changes == changes
    assert max(point.devices[1].p_kw for point in run.points) <= run.first.devices["pv"].p_kw + 0.01
    run.assert_harmless()


def test_no_timer_is_tried_that_would_lift_an_earlier_run_s_fallback():
    def leave_at_fallback(rig):
        rig.silenced.add("B")
        rig.run(40)

    run = Commissioning(house(PV | {"max_kvar": 0, "fallback_kw": 20}), "legacy", before=leave_at_fallback)
    assert run.found.unchecked == ["pv's revert timer: it would lift the limit that is in force"]
    assert max(point.devices[1].p_kw for point in run.points) == approx(20, abs=0.01)
    run.assert_harmless()


@pytest.mark.slow
@pytest.mark.parametrize("quirks", ["noisy", "noisy reversed"])
def test_a_load_that_switches_meanwhile_is_not_taken_for_a_fault(quirks):
    def switch(run):
        if rng.random() < 0.05:
            run_command(run.rig.emulator, f"set B load_kw={rng.uniform(0, 12)}")

    rng = random.Random(1)
    run = Commissioning(house(PV | {"max_kvar": 0}, load_kw=12), quirks, each_poll=switch)
    assert run.found.faults == ["the meter of A-B is REVERSED"] * ("reversed" in quirks)


def test_a_slow_device_gets_its_true_response_time():
    emulated = Rig(house(PV | {"response_s": 7})).site
    (change,) = Commissioning(house(PV), emulated=emulated).found.changes
    assert (change.key, change.value) == ("response_s", approx(7.5, abs=0.5))


def test_no_step_is_taken_that_would_overload_a_line():
    run = Commissioning(house(PV, max_a=30, load_kw=49), {"A-B": {"reversed"}})
    assert 0.9 < run.first.max_loading < 1
    assert run.rig.written == []
    assert run.found.unchecked[0] == "pv: any step might take the site past a limit"


def test_a_step_is_undone_when_a_line_overloads_meanwhile():
    def switch_on(run):
        is_stepped = run.rig.truth.devices["pv"].p_kw < 29
        run_command(run.rig.emulator, f"set B load_kw={110 if is_stepped else 3}")

    run = Commissioning(house(PV), each_poll=switch_on)
    assert "undone at once, as A-B is loaded to" in run.found.unchecked[0]
    assert min(point.devices[1].p_kw for point in run.points) > 23  # the step was to 22
    assert run.rig.truth.devices["pv"].asked.p_kw is None


def registers(rig):
    async def read():
        found = {}
        for device in rig.gateways[0].devices[1:]:
            found[device.part.id] = await device.writer.adapter.read_control_points()
        return found

    return copy.deepcopy(asyncio.run(read()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop_s", "quirks"), [(9, "legacy"), (15, ""), (30, ""), (100, "legacy"), (math.inf, "")]
)
def test_every_register_is_put_back_whenever_it_is_stopped(stop_s, quirks):
    def stop(run):
        run.bench.is_stopping = run.rig.now_s >= stop_s

    found = []
    site = house(PV, BATTERY | {"capacity_kwh": 500}, CHARGER)
    run = Commissioning(site, quirks, each_poll=stop, before=lambda rig: found.append(registers(rig)))
    assert run.rig.written
    assert registers(run.rig) == found[0]
    run.assert_harmless()


def test_without_write_it_only_reads():
    run = Commissioning(house(PV), {"A-B": {"reversed"}}, writes=False)
    assert run.rig.written == []
    assert run.found.faults[0].startswith("the meter of A-B is REVERSED; no step shows this")


@pytest.mark.slow
async def test_the_command_puts_the_device_back_on_ctrl_c(tmp_path):
    site = on_free_ports(two_buses(MAINS, PV | {"response_s": 0.2}))
    write_grid(site, tmp_path / "site.yaml")
    async with emulating(site) as servers:
        async with background("commission", tmp_path / "site.yaml", "--write", "--json") as command:
            await eventually(lambda: servers.truth().devices["pv"].p_kw < 23, 90)
            command.send_signal(signal.SIGINT)
            assert await finished(command) == 130
        assert servers.truth().devices["pv"].asked.p_kw is None
    found = json.loads(command.output[command.output.index("{") :])
    assert found["devices"]["pv"] == ["not tested: the test was stopped", "put back as it was found"]

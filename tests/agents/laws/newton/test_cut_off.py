"""The newton law when agents, links or the broker fail."""

import pytest
from pytest import approx

import evengrid
from benchmarks.site_fault_schedule import SiteSchedule
from evengrid.simulation.faults import FaultyWorld
from evengrid_grid.network import Network
from evengrid_grid.points import site_point_of
from tests.agents.laws.newton.support import whole_farm
from tests.harness import change
from tests.sites import BATTERY, CHARGER, GENERATOR, LINE, MAINS, PV, two_buses

LIMITS_KW = evengrid.fallback(whole_farm()).limits_kw


def point_at(world, t_s):
    world.run_until(t_s)
    world.catch_up()
    return site_point_of(Network(world.grid), world.snapshot())


def cut(world, *ends):
    world.cut.update([ends, ends[::-1]])


def test_a_cut_off_agent_takes_no_more_then_falls_back_and_the_rest_goes_on():
    world = FaultyWorld(whole_farm())
    change(world, device="barn-roof", available_kw=10)
    change(world, device="shed-roof", available_kw=15)
    world.run_until(2)
    cut(world, "barn", "shed")
    world.run_until(6)
    change(world, device="shed-roof", available_kw=40)
    assert point_at(world, 13).devices["shed-roof"].p_kw == 15
    assert world.agents["shed"].status(13).alone == "holding"
    change(world, device="barn-roof", available_kw=75)
    point = point_at(world, 18)
    assert point.devices["shed-roof"].p_kw == LIMITS_KW["shed-roof"]
    assert world.agents["shed"].status(18).alone == "fallback"
    assert point.devices["barn-roof"].p_kw > LIMITS_KW["barn-roof"] + 10
    assert point.violations == []
    world.heal()
    assert point_at(world, 28).devices["shed-roof"].p_kw > LIMITS_KW["shed-roof"] + 1
    assert not world.agents["shed"].status(28).alone


def test_the_rest_keeps_the_voltage_that_an_unheard_bus_needs():
    """The line has room, so only the guard keeps the barn from pushing the shed out of its band."""
    site = whole_farm()
    lines = [each.model_copy(update={"max_a": 2 * each.max_a}) for each in site.lines]
    world = FaultyWorld(site.model_copy(update={"lines": tuple(lines)}))
    world.run_until(2)
    world.kill("shed")
    change(world, device="battery", soc=1)
    change(world, device="barn-roof", available_kw=75)
    assert point_at(world, 20).violations == []
    point = point_at(world, 70)
    assert point.violations == []
    assert point.voltages_pu["shed"] == approx(1.1, abs=1e-3)


@pytest.mark.parametrize("fault", ["kill", "freeze", "broker"])
def test_devices_that_hear_nothing_fall_back_by_themselves(fault):
    world = FaultyWorld(whole_farm())
    world.run_until(2)
    world.broker_down = fault == "broker"
    if fault != "broker":
        getattr(world, fault)("shed")
    assert point_at(world, 9).devices["shed-roof"].q_kvar == -17
    point = point_at(world, 16)
    assert (point.devices["shed-roof"].p_kw, point.devices["shed-roof"].q_kvar) == (LIMITS_KW["shed-roof"], 0)
    assert point.violations == []
    world.heal()
    assert point_at(world, 76).devices["shed-roof"].p_kw == approx(31.39, abs=0.02)


def test_the_time_to_the_fallback_is_the_file_s():
    world = FaultyWorld(two_buses(MAINS, PV | {"fallback_kw": 7}, control={"fallback_after_s": 30}))
    world.run_until(1)
    cut(world, "A", "B")
    assert [point_at(world, t_s).devices["pv"].p_kw for t_s in (32, 35)] == [30, 7]


@pytest.mark.parametrize(
    ("device", "step", "line"),
    [
        (CHARGER | {"fallback_kw": 22}, {"bus": "B", "load_kw": 50}, LINE),
        (PV | {"fallback_kw": 30}, {"device": "mains", "voltage_pu": 1.06}, LINE | {"r_ohm": 0.4}),
    ],
)
def test_a_cut_off_agent_relieves_what_it_sees_and_creeps_back(device, step, line):
    world = FaultyWorld(two_buses(MAINS, device, line=line))
    before_kw = point_at(world, 1).devices[device["id"]].p_kw
    cut(world, "A", "B")
    world.run_until(20)
    change(world, **step)
    assert point_at(world, 20.001).violations
    relieved = point_at(world, 35)
    assert (relieved.violations, relieved.max_loading <= 0.9) == ([], True)
    assert 0.3 < relieved.devices[device["id"]].p_kw / before_kw < 0.7
    assert point_at(world, 45).devices[device["id"]].p_kw == relieved.devices[device["id"]].p_kw
    change(world, bus="B", load_kw=0)
    change(world, device="mains", voltage_pu=1.0)
    assert point_at(world, 90).devices[device["id"]].p_kw == before_kw


def test_an_island_that_misses_a_forming_device_leaves_the_frequency_to_the_droops():
    forming = {"forming": True, "droop_kw_per_hz": 30}
    devices = [
        GENERATOR | forming | {"bus": "A"},
        BATTERY | forming | {"min_kw": -30, "max_kw": 30, "rated_kva": 30},
    ]
    world = FaultyWorld(two_buses(*devices, line=LINE | {"max_a": 25}, load_kw=28))
    world.run_until(2)
    world.kill("B")
    point = point_at(world, 25)
    assert point.violations == []
    assert point.devices["generator"].p_kw == approx(14, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 67])
def test_a_schedule_of_faults_keeps_its_promises(seed):
    outcome = SiteSchedule(seed).play()
    assert (outcome.unsafe, outcome.outside_limits, outcome.after_healing) == ([], False, "")

"""The newton law's agents on unbalanced sites."""

import copy
from itertools import product

import pytest
from msgspec import UNSET
from msgspec.structs import replace
from pytest import approx

import evengrid
from benchmarks.moving import SAFE, score
from benchmarks.moving_sites import Street
from evengrid.simulation.faults import FaultyWorld
from evengrid_agents.journal import Journal
from evengrid_agents.laws.newton.recent_load import RecentLoad
from evengrid_broker.protocol.messages import Meter
from evengrid_broker.protocol.wire import as_received
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site
from tests.agents.laws.newton.support import TellingWorld, powers
from tests.harness import change

MAINS = {"id": "mains", "bus": "A", "kind": "grid"}
CABLE = {"max_a": 40, "r_ohm": 0.05, "x_ohm": 0.01, "r0_ohm": 0.2, "x0_ohm": 0.04}
DELTA = {"rated_kva": 25, "vk_percent": 4, "vkr_percent": 1.2}
PHASES = ("L1", "L2", "L3")


def car(phase, demand_kw=1.0):
    return {"id": f"car-{phase}", "bus": "C", "kind": "load", "phases": [phase], "rated_kw": 15} | {
        "demand_kw": demand_kw
    }


def roof(phase, available_kw=1.0):
    return {"id": f"roof-{phase}", "bus": "C", "kind": "pv", "phases": [phase], "rated_kva": 15} | {
        "available_kw": available_kw
    }


def feeder(*devices, supply=MAINS, head=None, limit=1.0, **cable):
    """A to B to C. `head` takes the place of the first cable, and `cable` changes both."""
    lines = [{"from": "A", "to": "B"} | (head or CABLE | cable), {"from": "B", "to": "C"} | CABLE | cable]
    buses = [{"id": "A", "voltage_kv": 20 if head else 0.4}, {"id": "B"}, {"id": "C"}]
    data = {"voltage_kv": 0.4, "buses": buses, "lines": lines, "devices": [supply, *devices]}
    return build_part(Site, data | {"control": {"limit": limit}})


def behind_weak_medium_voltage(*devices):
    """M to A at 20 kV, and then the feeder, so that a delta winding lies inside the tree."""
    data = feeder(*devices, head=DELTA, max_a=100).model_dump(by_alias=True, exclude_unset=True)
    data["buses"] = [{"id": "M", "voltage_kv": 20}, *data["buses"]]
    data["lines"] = [{"from": "M", "to": "A", "max_a": 0.4, "r_ohm": 100, "x_ohm": 50}, *data["lines"]]
    return build_part(Site, data | {"devices": [MAINS | {"bus": "M"}, *devices]})


class WiredWorld(TellingWorld):
    """Every message goes through JSON, and each bus's last reading is kept."""

    def __init__(self, site, **network):
        self.meters = {}
        super().__init__(site, **network)

    def _send(self, sender, receiver, message):
        if isinstance(message, Meter):
            self.meters[receiver] = message
        super()._send(sender, receiver, as_received(message))


def test_the_street_ends_at_its_optimum_from_the_safe_side_and_the_reasons_name_the_conductors():
    street = evengrid.read_grid("street")
    world = WiredWorld(street)
    while world.point().violations:
        world.run_until(world.now_s + 0.05)
    assert world.now_s < 0.5
    violated_s = world.plant.ac_totals().overloaded_s
    point = world.settled()
    assert world.plant.ac_totals().overloaded_s == violated_s
    assert powers(point) == approx(powers(evengrid.solve(world.grid)), abs=0.02)
    assert "no-2: the neutral of line corner-no-2 binds at a loading of 1.0000" in [
        f"no-2: {each}" for each in world.agents["no-2"].status(world.now_s).why
    ]
    assert any(each.startswith("no-6: the voltage at no-6 on L1 binds") for each in world.remarks)


def test_only_the_overloaded_phase_yields():
    point = TellingWorld(feeder(car("L1", 15), car("L2", 5), roof("L3", 1), neutral_max_a=80)).settled()
    assert point.max_loading == approx(1, abs=1e-3)
    assert (point.devices["car-L2"].p_kw, point.devices["roof-L3"].p_kw) == approx((-5, 1))


THREE_PHASE_CAR = {"id": "van", "bus": "C", "kind": "load", "demand_kw": 1, "rated_kw": 40}
WEAK = {"max_a": 100, "r_ohm": 0.12, "r0_ohm": 0.48}
FORMER = {"id": "store", "bus": "A", "kind": "battery", "forming": True, "droop_kw_per_hz": 20}
FORMER |= {"min_kw": -20, "max_kw": 20, "rated_kva": 21, "capacity_kwh": 100}
ENVELOPES = {
    "phases": feeder(*map(car, PHASES), THREE_PHASE_CAR),
    "neutral": feeder(roof("L1"), car("L2"), car("L3"), neutral_max_a=25),
    "unbalance": feeder(roof("L1"), car("L2"), car("L3"), max_unbalance_kva=4.6),
    "another phase's voltage": feeder(
        roof("L1"), car("L2"), car("L3"), supply=MAINS | {"voltage_pu": 1.07}, **WEAK
    ),
    "transformer": feeder(roof("L1"), car("L2"), car("L3"), head=DELTA, max_a=100),
    "beyond a winding": behind_weak_medium_voltage(roof("L1"), car("L2"), car("L3")),
    "island": feeder(roof("L1"), car("L2"), car("L3"), supply=FORMER, max_a=100),
}


@pytest.mark.parametrize("name", ENVELOPES)
def test_any_of_the_devices_may_jump_to_their_ceilings_at_once(name):
    world = TellingWorld(ENVELOPES[name])
    before = world.settled().devices
    devices = world.grid.devices[1:]
    for jumps in product((False, True), repeat=len(devices)):
        plant = copy.deepcopy(world)
        for device in (each for each, does in zip(devices, jumps, strict=True) if does):
            wish = {"available_kw": 15} if device.role == "pv" else {"demand_kw": device.rated_kw}
            change(plant, device=device.id, **wish)
        point = plant.point()
        assert (point.violations, point.dark) == ([], []), jumps
    # The ceilings were safe for a better reason than leaving no headroom.
    assert all(abs(point.devices[each.id].p_kw) > abs(before[each.id].p_kw) + 0.2 for each in devices)


def test_the_reflex_cuts_the_phase_that_is_overloaded():
    world = TellingWorld(feeder(car("L1", 7), car("L2", 7), neutral_max_a=100), delay_ms=100)
    world.settled()
    change(world, bus="B", load_l1_kw=5)
    assert world.point().max_loading > 1.2
    world.run_until(world.now_s + 0.45)
    point = world.point()
    assert (point.violations, point.devices["car-L2"].p_kw) == ([], approx(-7))
    assert any("cuts the flexible loads on all three phases behind it" in each for each in world.remarks)
    assert any("the flexible loads on L1 behind it" in each for each in world.remarks)


def test_room_is_held_back_on_the_phase_that_has_moved_and_given_back_within_a_minute():
    world = TellingWorld(feeder(car("L1", 15), car("L2", 15), neutral_max_a=100))
    whole_kw = world.settled().devices["car-L1"].p_kw
    for load_kw in (4, 0):
        change(world, bus="C", load_l1_kw=load_kw)
        world.run_until(world.now_s + 5)
    devices = world.point().devices
    assert (devices["car-L1"].p_kw, devices["car-L2"].p_kw) == approx((whole_kw + 4, whole_kw), abs=0.5)
    held_back = "holds back up to 4.00 kW for the load at C on L1, which has moved between 0.00 and 4.00 kW"
    assert held_back in world.agents["C"].status(world.now_s).why
    world.run_until(world.now_s + 55)
    assert world.point().devices["car-L1"].p_kw == approx(whole_kw, abs=0.02)


def test_a_three_phase_load_that_switches_is_not_taken_for_three_single_ones():
    load = RecentLoad([1, 2, 3])
    for clock_s, phases_kw in enumerate([[1, 2, 3], [5, 6, 7], [1, 2, 3], [1, 8, 3], [1, 2, 3]]):
        load.read(clock_s, list(map(complex, phases_kw)), doubt_kva=0, is_exact=True)
    ranges = [high - low for high, low in zip(load.extremes_kva(1), load.extremes_kva(-1), strict=True)]
    assert ranges == approx([12, 0, 6, 0])


def test_a_device_that_changes_its_phases_is_held_to_the_limit_of_the_new_one():
    van = THREE_PHASE_CAR | {"demand_kw": 40}
    world = TellingWorld(feeder(van, car("L3", 0)))
    three_phase_kw = world.settled().devices["van"].p_kw
    world.plant.equipment.by_id["van"].phases = ("L2",)
    change(world, device="van", demand_kw=39)
    world.run_until(world.now_s + 0.05)
    assert world.point().devices["van"].p_kw == approx(three_phase_kw / 3, rel=0.05)
    world.run_until(world.now_s + 3)
    assert 0.97 < world.point().max_loading <= 1


def test_an_island_keeps_each_phase_of_its_forming_device_within_its_rating():
    world = TellingWorld(feeder(car("L1", 1), car("L2", 1), supply=FORMER, max_a=100))
    world.settled()
    change(world, device="car-L1", demand_kw=15)
    point = world.settled()
    assert (world.plant.ac_totals().dark_s, point.devices["car-L2"].p_kw) == (0, -1)
    assert point.devices["store"].phase_kw[0] == approx(0.95 * 21 / 3, rel=0.02)


def test_a_bus_that_is_cut_off_relieves_the_phase_that_it_sees_overloaded():
    cars = [car(each, 5) | {"fallback_kw": 5} for each in ("L1", "L2")]
    world = FaultyWorld(feeder(*cars, neutral_max_a=100))
    world.run_until(2)
    world.cut.update([("B", "C"), ("C", "B")])
    world.run_until(8)
    change(world, bus="C", load_l1_kw=6)
    world.run_until(20)
    world.catch_up()
    state = world.snapshot()
    assert max(state.ac.loadings) <= 1
    assert [each.p_kw for each in state.ac.devices[1:]] == [approx(-2.5, abs=0.5), -5]


def test_a_reading_without_phases_is_dropped():
    world = WiredWorld(feeder(car("L1")))
    world.run_until(1)
    meter = world.meters["C"]
    summed = replace(meter, seq=meter.seq + 1, ac=replace(meter.ac, phases=UNSET))
    assert world.agents["C"].take_meter(1, summed) == "not this site's phases"


def test_the_log_names_the_conductor():
    world = TellingWorld(evengrid.with_settings(evengrid.read_grid("street"), law="none"))
    world.run_until(1)
    agent = world.agents["no-4"]
    alarms = [each.text for each in Journal(agent.config).entries(1, agent.status(1)) if each.alarming]
    assert alarms == [
        "the voltage on L1 is 1.116 pu, OUTSIDE its band of 0.9 to 1.1",
        "the neutral of the line to no-2 is OVERLOADED: 79.9 of 63 A",
    ]


@pytest.mark.slow
def test_single_phase_welders_and_cars_stay_within_the_limits():
    street = Street(5, span_m=40, fuse_a=50).with_chargers(7.4).with_cars_coming_and_going()
    site = street.with_switching(2, kw=4, shortest_s=1, longest_s=3).on_single_phases().site()
    newton = score(site, start_s=10, end_s=30)
    assert (
        newton.outside <= SAFE < score(evengrid.with_settings(site, law="none"), start_s=10, end_s=20).outside
    )
    assert newton.served_kw > 5

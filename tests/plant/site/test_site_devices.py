"""Each kind of device: its limits, its response and its energy."""

import json
import math

import pytest
from pytest import approx

from evengrid_broker.protocol.messages import SetPoint
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant
from evengrid_plant.equipment import Refused
from tests.plant.support import perform
from tests.sites import BATTERY, CHARGER, GENERATOR, MAINS, PV, ask, point_at, running, two_buses


def device_at(plant, name, t_s=None):
    return point_at(plant, t_s).devices[name]


def command(plant, topic, payload):
    return obey(plant, Incoming(f"evengrid/site/cmd/{topic}", json.dumps(payload).encode(), False))


def test_pv_takes_a_set_point_as_a_ceiling_under_the_sun_and_its_rating():
    plant = running(two_buses(MAINS, PV))
    ask(plant, "pv", p_kw=35)
    assert device_at(plant, "pv").p_kw == 30
    perform(plant, device="pv", available_kw=60)
    assert (device_at(plant, "pv").p_kw, point_at(plant).curtailed_kw) == (35, 5)
    ask(plant, "pv", q_kvar=-99)
    pv = device_at(plant, "pv")
    assert (pv.p_kw, pv.q_kvar) == approx((math.sqrt(40**2 - 20**2), -20))
    ask(plant, "pv", p_kw=-5)
    assert device_at(plant, "pv").p_kw == 0


def test_a_device_makes_90_percent_of_a_step_in_its_response_time():
    plant = running(two_buses(MAINS, PV | {"response_s": 2}))
    ask(plant, "pv", p_kw=10, q_kvar=5)
    pv = device_at(plant, "pv", 2)
    assert (pv.setpoint_kw, pv.p_kw, pv.q_kvar) == approx((10, 12, 4.5))
    perform(plant, device="pv", available_kw=3)
    assert device_at(plant, "pv").p_kw == 3
    assert device_at(plant, "pv", 30).q_kvar == 5
    assert plant.due_s == math.inf


def test_a_generator_keeps_to_its_ramp_and_starts_from_rest():
    plant = running(two_buses(MAINS, GENERATOR | {"ramp_kw_per_s": 4, "schedule_kw": 10}))
    perform(plant, device="generator", schedule_kw=99)
    assert [device_at(plant, "generator", t_s).p_kw for t_s in (0, 2, 10)] == approx([10, 18, 40])
    perform(plant, device="generator", online=False)
    assert device_at(plant, "generator").p_kw == 0
    perform(plant, device="generator", online=True)
    assert device_at(plant, "generator", 11).p_kw == approx(4)


def test_a_battery_loses_energy_each_way_and_stops_when_full_or_empty():
    plant = running(two_buses(MAINS, BATTERY | {"schedule_kw": -10}))
    full_s = 3600 * 5 / (10 * 0.9)
    assert device_at(plant, "battery", full_s / 2).soc == approx(0.75)
    assert device_at(plant, "battery", full_s - 0.01).p_kw == -10
    battery = device_at(plant, "battery", full_s + 0.01)
    assert (battery.p_kw, battery.soc, battery.min_kw) == (0, 1, 0)
    ask(plant, "battery", p_kw=10)
    empty_s = plant.now_s + 3600 * 10 * 0.9 / 10
    assert device_at(plant, "battery", empty_s - 0.01).p_kw == 10
    battery = device_at(plant, "battery", empty_s + 0.01)
    assert (battery.p_kw, battery.soc) == (0, 0)


def test_an_empty_battery_offers_nothing_until_it_has_recovered():
    plant = running(two_buses(MAINS, BATTERY | {"soc": 0, "schedule_kw": -10}))
    recovered_s = 3600 * 0.1 / 9
    assert device_at(plant, "battery", recovered_s - 0.01).max_kw == 0
    assert device_at(plant, "battery", recovered_s + 0.01).max_kw == 10


@pytest.mark.slow
@pytest.mark.parametrize("slowness", [{}, {"response_s": 5, "ramp_kw_per_s": 1}])
def test_without_a_schedule_a_battery_drifts_back_and_comes_to_rest(slowness):
    plant = running(two_buses(MAINS, BATTERY | slowness, scenario={"speed_up": 60}))
    perform(plant, device="battery", schedule_kw=10)
    assert device_at(plant, "battery", 20).soc < 0.3
    perform(plant, device="battery", scheduled=False)
    assert -2.5 <= device_at(plant, "battery", 45).p_kw < 0
    battery = device_at(plant, "battery", 400)
    assert (battery.soc, battery.p_kw, plant.due_s) == (approx(0.5, abs=0.005), 0, math.inf)


def test_a_battery_wishes_to_drift_back_only_once_a_controller_has_let_go():
    plant = running(two_buses(MAINS, BATTERY))
    ask(plant, "battery", p_kw=5)
    assert device_at(plant, "battery", 600).wish_kw == 0
    ask(plant, "battery", p_kw=0)
    battery = device_at(plant, "battery", 601)
    assert (battery.wish_kw, battery.p_kw) == (-2.5, 0)


def test_a_scenario_that_is_not_played_does_not_speed_up_the_day():
    plant = Plant(two_buses(MAINS, BATTERY | {"schedule_kw": -10}, scenario={"speed_up": 60}), play=False)
    plant.start()
    assert device_at(plant, "battery", 360).soc == approx(0.59)


def test_a_dimmed_load_keeps_its_floor_and_catches_up_later():
    plant = running(two_buses(MAINS, CHARGER | {"power_factor": 0.8}))
    ask(plant, "charger", p_kw=0)
    charger = device_at(plant, "charger", 1800)
    assert (charger.p_kw, charger.q_kvar, charger.deferred_kwh) == approx((-4, -3, 9))
    perform(plant, device="charger", demand_kw=2)
    assert device_at(plant, "charger").p_kw == -2
    ask(plant, "charger")
    done_s = 1800 + 3600 * 9 / 20
    assert device_at(plant, "charger", done_s - 0.01).p_kw == -22
    charger = device_at(plant, "charger", done_s + 0.01)
    assert (charger.p_kw, charger.deferred_kwh) == (-2, 0)


def mistyped(*others, **keys):
    """A plant whose charger was held at 22 kW for an hour while it demanded a terawatt."""
    plant = running(two_buses(MAINS, CHARGER | keys, *others))
    ask(plant, "charger", p_kw=-22)
    assert command(plant, "device/charger", {"demand_kw": 1e9}).accepted
    plant.advance(3600)
    return plant


@pytest.mark.parametrize(
    ("others", "keys", "grown_kwh"),
    [([], {}, 2 * 69.282), ([GENERATOR], {}, 2 * (69.282 + 50)), ([], {"rated_kw": 30}, 8)],
)
def test_a_backlog_grows_no_faster_than_the_load_could_ever_draw(others, keys, grown_kwh):
    assert device_at(mistyped(*others, **keys), "charger").deferred_kwh == approx(grown_kwh, rel=1e-5)


def test_a_command_clears_all_that_a_mistyped_demand_left_and_can_set_a_backlog():
    plant = mistyped()
    reply = command(plant, "device/charger", {"deferred_kwh": 0, "demand_kw": 2})
    assert reply.reason == "charger: demand 1e+09 -> 2 kW, deferred 138.564 -> 0 kWh"
    ask(plant, "charger")
    charger = device_at(plant, "charger", 3601)
    assert (charger.p_kw, charger.deferred_kwh) == (-2, 0)
    assert command(plant, "device/charger", {"deferred_kwh": 10}).accepted
    assert device_at(plant, "charger", 3601 + 1799).p_kw == -22
    assert device_at(plant, "charger", 3601 + 1801).p_kw == -2


def test_a_slow_load_that_nobody_dims_defers_nothing():
    plant = running(two_buses(MAINS, CHARGER | {"response_s": 5}))
    perform(plant, device="charger", demand_kw=40)
    charger = device_at(plant, "charger", 1)
    assert (charger.p_kw, charger.deferred_kwh) == (-40, 0)


def test_a_set_point_for_the_whole_bus_moves_the_cheapest_first_and_equals_by_their_room():
    plant = running(two_buses(MAINS, PV, PV | {"id": "small", "available_kw": 10}, BATTERY, CHARGER))
    assert plant.take_setpoint("B", SetPoint(v=1, run=1, seq=1, setpoint_kw=18 - 10 - 8))
    powers_kw = {name: each.p_kw for name, each in point_at(plant, 0.1).devices.items() if name != "mains"}
    assert powers_kw == approx({"battery": -10, "charger": -22, "pv": 24, "small": 8})
    with pytest.raises(Refused, match="bus 'B' has no device 'mains'"):
        plant.take_setpoint("B", SetPoint(v=1, run=1, seq=2, devices={"mains": DeviceSetPoint(p_kw=1)}))


def test_the_power_factor_stays_unless_reactive_power_has_its_own_profile():
    plant = running(two_buses(MAINS, load_kw=10, load_kvar=5))
    for load_kw in (0, 4):
        assert command(plant, "load/B", load_kw).accepted
        assert plant.snapshot().ac.loads_kvar[1] == load_kw / 2
    command(plant, "load/B", {"load_kw": 8, "load_kvar": 10, "ramp_s": 2})
    plant.advance(1)
    assert plant.snapshot().ac.loads_kvar[1] == approx(6)
    profiles = [
        {"bus": "B", "quantity": "load_kvar", "times_s": [0, 2], "values": [1, 3]},
        {"bus": "B", "times_s": [0, 1, 2], "values_kw": [20, 30, 6]},
    ]
    plant = running(two_buses(MAINS, load_kw=10, load_kvar=5, scenario={"profiles": profiles}))
    seen = []
    for t_s in (0, 1.5, 2.5):
        plant.advance(t_s)
        seen.append(plant.snapshot().ac.loads_kvar[1])
    assert seen == [1, 1, 3]
    command(plant, "load/B", 12)
    assert plant.snapshot().ac.loads_kvar[1] == 6


def test_commands_reach_every_kind_and_a_replay_undoes_them():
    plant = running(two_buses(MAINS, PV, BATTERY, CHARGER, GENERATOR))
    before = point_at(plant)
    payloads = {
        "mains": {"voltage_pu": 1.04},
        "pv": {"available_kw": 10, "ramp_s": 2},
        "battery": {"schedule_kw": 5, "soc": 0.9},
        "charger": {"demand_kw": 7},
        "generator": {"min_kw": 12, "schedule_kvar": 3},
    }
    replies = [command(plant, f"device/{name}", payload) for name, payload in payloads.items()]
    assert replies[1].reason == "pv: available 30 -> 10 kW over 2 s"
    point = point_at(plant, 1)
    assert [point.devices[name].p_kw for name in list(payloads)[1:]] == approx([20, 5, -7, 12])
    assert (point.voltages_pu["A"], point.devices["generator"].q_kvar) == approx((1.04, 3))
    assert command(plant, "scenario", {"replay": True}).accepted
    assert point_at(plant, 5).devices == before.devices


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("device/pw", {"online": False}, "unknown device 'pw'"),
        ("device/pv", {"available_kw": 1, "demand_kw": 1}, "is of kind pv, and has no demand_kw to change"),
        ("device/pv", {"available_kw": -1}, "available_kw: must be greater than or equal to 0"),
        ("device/battery", {"soc": 80}, "a charge must be from 0 to 1, not 80; 80% is 0.8"),
        ("device/battery", {"max_kw": -20}, "min_kw (-10) would be above max_kw (-20)"),
        ("device/charger", {"deferred_kwh": -1}, "deferred_kwh: must be greater than or equal to 0"),
        ("device/charger", {"deferred_kwh": 0, "ramp_s": 5}, "deferred_kwh cannot be ramped"),
        ("device/mains", {"voltage_pu": 400}, "it is in per unit"),
        ("supplier/B", {"online": False}, "cmd/device/<id>"),
    ],
)
def test_a_bad_command_changes_nothing(topic, payload, reason):
    plant = running(two_buses(MAINS, PV, BATTERY, CHARGER))
    before = plant.snapshot()
    reply = command(plant, topic, payload)
    assert not reply.accepted
    assert reason in reply.reason
    assert plant.snapshot() == before

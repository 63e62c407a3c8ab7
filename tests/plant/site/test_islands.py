"""Forming devices hold an island within their limits, and beyond them it goes dark and says why."""

import math

import pytest
from pytest import approx

from tests.plant.support import perform
from tests.sites import BATTERY, GENERATOR, LINE, PV, farm, faults, point_at, running, two_buses

FORMING = {"forming": True, "droop_kw_per_hz": 15}
SHORT = LINE | {"r_ohm": 1e-6, "x_ohm": 1e-6}


def test_cutting_the_farm_s_mains_at_night_makes_it_dark():
    plant = running(farm(night=True))
    perform(plant, line=("street", "board"), closed=False)
    point = point_at(plant, 5)
    assert point.dark == ["board", "house", "dairy", "barn", "shed", "yard"]
    assert plant.summary().ac.dark_reasons[0].startswith("neither the mains nor a forming device")
    assert all(each.p_kw == 0 for each in point.devices.values())
    perform(plant, line=("street", "board"), closed=True)
    assert point_at(plant, 5.1).violations == []


def test_a_forming_battery_runs_the_farm_until_it_is_empty_and_refills_on_the_mains():
    plant = running(farm(night=True, battery=FORMING))
    perform(plant, device="mains", online=False)
    point = point_at(plant, 1)
    battery = point.devices["battery"]
    assert (point.dark, battery.forming) == ([], True)
    assert battery.p_kw == approx(10.5 + point.losses_kw)
    assert point.frequency_offset_hz == approx(-battery.p_kw / 15)
    empty_s = 3600 * 0.5 * 40 * 0.95 / battery.p_kw
    assert point_at(plant, empty_s - 0.01).dark == []
    assert len(point_at(plant, empty_s + 0.01).dark) == 7
    assert faults(plant)[0] == "too much load: the island needs 10.6 kW, and battery (empty) can give 0.0"
    assert point_at(plant, 9000).devices["battery"].soc == 0
    assert plant.due_s == math.inf
    perform(plant, device="mains", online=True)
    point = point_at(plant, 9002)
    assert (point.violations, point.frequency_offset_hz, point.devices["battery"].p_kw) == ([], 0, -10)
    battery = point_at(plant, 20_000).devices["battery"]
    assert (battery.soc, battery.p_kw) == (0.5, 0)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            {"device": "chargers", "demand_kw": 11},
            "too much load: the island needs 21.6 kW, and battery can give 15.0",
        ),
        ({"device": "barn-roof", "available_kw": 40}, "too much supply: the island has 29.4 kW over"),
        ({"bus": "dairy", "load_kvar": 12}, "too much reactive load: the island needs 10.6 kW and 12.5 kvar"),
    ],
)
def test_a_forming_battery_drops_an_island_that_is_too_much(change, reason):
    plant = running(farm(night=True, battery=FORMING))
    perform(plant, device="mains", online=False)
    perform(plant, **change)
    assert len(point_at(plant, 3).dark) == 7
    assert faults(plant)[0].startswith(reason)


def test_a_step_is_shared_by_inertia_at_first_and_by_droop_in_the_end():
    heavy = GENERATOR | {"bus": "A", "forming": True, "droop_kw_per_hz": 10, "inertia_kw_s_per_hz": 12}
    stiff = GENERATOR | {"id": "stiff", "forming": True, "droop_kw_per_hz": 30, "inertia_kw_s_per_hz": 4}
    plant = running(
        two_buses(heavy | {"schedule_kw": 10}, stiff | {"schedule_kw": 10}, line=SHORT, load_kw=20)
    )
    perform(plant, bus="B", load_kw=36)
    for t_s in (0, 0.1, 0.4, 1, 20):
        left = math.exp(-t_s * 40 / 16)
        point = point_at(plant, t_s)
        assert point.frequency_offset_hz == approx(-0.4 * (1 - left), abs=1e-5)
        assert point.devices["generator"].p_kw == approx(10 + 12 * left + 4 * (1 - left), abs=1e-4)
    assert plant.due_s == math.inf


def test_a_forming_device_at_its_limit_leaves_the_rest_to_the_others():
    generator = GENERATOR | {"bus": "A", "forming": True, "droop_kw_per_hz": 20}
    point = point_at(
        running(two_buses(generator, BATTERY | FORMING, PV, line=SHORT, load_kw=70, load_kvar=20))
    )
    assert point.devices["battery"].p_kw == approx(10)
    assert point.devices["generator"].p_kw == approx(30, abs=1e-3)
    assert point.devices["battery"].q_kvar == approx(20 * 12 / 62, abs=1e-3)
    assert point.violations == ["the frequency is 48.50 Hz"]


def test_a_droop_that_gives_an_absurd_frequency_is_no_island():
    plant = running(two_buses(BATTERY | {"forming": True, "droop_kw_per_hz": 0.1}, load_kw=8))
    assert point_at(plant).dark == ["A", "B"]
    assert faults(plant) == ["the droops of the island of battery would take it to -30.0 Hz"]


def test_a_forming_device_follows_its_schedule_while_the_mains_holds_the_frequency():
    point = point_at(running(farm(night=True, battery=FORMING | {"schedule_kw": 3})), 1)
    assert (point.frequency_offset_hz, point.devices["battery"].p_kw) == (0, 3)
    assert not point.devices["battery"].forming

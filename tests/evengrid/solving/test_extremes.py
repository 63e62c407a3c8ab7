"""Devices far beyond the site's size, and sites that have no power flow without control."""

import pytest
from pytest import approx

import evengrid
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from tests.sites import BATTERY, CHARGER, GENERATOR, LINE, MAINS, PV, farm, two_buses

WEAK = LINE | {"r_ohm": 0.2, "x_ohm": 0.06, "max_a": 400}
LARGE = {"max_kw": 300, "rated_kva": 330}


def farm_with(device, keys, size):
    data = grid_data(farm())
    changes = {key: share * size for key, share in keys.items()}
    return build_grid(
        data | {"devices": [each | changes if each["id"] == device else each for each in data["devices"]]}
    )


def hourly(**profile):
    return {"speed_up": 3600, "profiles": [{"times_s": list(range(len(profile["values"]))), **profile}]}


@pytest.mark.parametrize("size", [1e6, 1e9, 1e12])
@pytest.mark.parametrize(
    ("device", "keys"),
    [
        ("chargers", {"demand_kw": 1}),
        ("battery", {"min_kw": -1, "max_kw": 1, "rated_kva": 1}),
        ("battery", {"min_kw": -1, "max_kw": 1, "rated_kva": 1, "schedule_kw": -1}),
        ("barn-roof", {"rated_kva": 1, "max_kvar": 0.3}),
    ],
)
def test_a_huge_device_is_dispatched_like_one_that_is_large_enough(device, keys, size):
    best = evengrid.solve(farm_with(device, keys, size))
    same = evengrid.solve(farm_with(device, keys, 300))
    assert (best.converged, best.violations) == (True, [])
    for name, each in same.devices.items():
        assert best.devices[name].p_kw == approx(each.p_kw, abs=0.1)


def test_a_huge_demand_at_the_mains_keeps_its_limit_or_else_its_wish():
    huge = CHARGER | {"bus": "A", "demand_kw": 1e9}
    limited = evengrid.solve(two_buses(MAINS | {"max_import_kw": 50}, huge, PV))
    assert (limited.violations, limited.devices["mains"].p_kw) == ([], approx(50, abs=0.1))
    free = evengrid.solve(
        two_buses(MAINS | {"max_import_kw": 2e9}, huge, PV | {"available_kw": 90, "rated_kva": 90})
    )
    assert (free.devices["charger"].p_kw, free.max_loading) == (-1e9, approx(0.9, abs=1e-3))


@pytest.mark.parametrize("bus", ["A", "B"])
def test_a_huge_demand_in_one_step_of_a_study_spoils_no_step(bus):
    charger = CHARGER | {"bus": bus, "rated_kw": 1e9}
    scenario = hourly(device="charger", quantity="demand_kw", values=[70, 1e9, 70])
    site = two_buses(MAINS | {"max_import_kw": 50}, charger, scenario=scenario)
    newton = evengrid.study(site, ["newton"], detail=True).controllers["newton"]
    assert newton.detail.p_kw[:, 0] == approx(50, abs=0.1)


@pytest.mark.parametrize(
    "helper",
    [GENERATOR | LARGE, GENERATOR | LARGE | {"forming": True, "droop_kw_per_hz": 150}, BATTERY | LARGE],
)
def test_a_site_is_not_dark_if_a_device_would_hold_it_up(helper):
    best = evengrid.solve(two_buses(MAINS, helper, line=WEAK, load_kw=230))
    assert best.uncontrolled.dark
    assert (best.violations, best.voltages_pu["B"]) == ([], approx(0.9, abs=1e-4))


def test_a_study_finds_the_generator_that_holds_a_site_up():
    site = two_buses(MAINS, GENERATOR | LARGE, line=WEAK, scenario=hourly(bus="B", values=[20, 230, 20]))
    newton = evengrid.study(site, ["newton"], detail=True).controllers["newton"]
    assert newton.detail.voltage_pu[1, 1] == approx(0.9, abs=1e-4)


def test_a_site_that_no_device_can_hold_up_is_dark():
    assert evengrid.solve(two_buses(MAINS, GENERATOR, line=WEAK, load_kw=400)).dark

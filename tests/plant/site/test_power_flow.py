"""The AC engine against pandapower, and against what can be worked out by hand."""

import json
import math

import pytest
from pytest import approx

from benchmarks.site_net import power_flow
from evengrid_broker.protocol.wire import encode
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.building import build_grid
from evengrid_importers.sources import read_grid
from evengrid_plant.equipment import Refused
from tests.plant.support import perform
from tests.sites import LINE, MAINS, farm, faults, point_at, running, two_buses


def agrees_with_pandapower(site):
    point = point_at(running(site))
    assert not point.dark
    holding = [part for part in site.devices if point.devices[part.id].forming]
    holder = max(holding, key=lambda part: part.size_kva).id
    powers_kva = {name: complex(each.p_kw, each.q_kvar) for name, each in point.devices.items()}
    theirs = power_flow(site, powers_kva, [holder])
    assert list(point.voltages_pu.values()) == approx(theirs.voltages_pu, abs=1e-7)
    assert [line.loading for line in point.lines] == approx(theirs.loadings, abs=1e-6)
    assert point.losses_kw == approx(theirs.losses_kw, abs=1e-4)
    assert powers_kva[holder] == approx(theirs.sources_kva[holder], abs=1e-3)
    return point


def test_the_farm_at_noon():
    point = agrees_with_pandapower(farm())
    assert (point.max_line, point.max_loading) == ("street-board", approx(1.2202, abs=5e-5))
    assert (point.out_of_band, point.voltages_pu["shed"]) == (["shed"], approx(1.1178, abs=5e-5))


def test_the_farm_s_day_counts_the_site_s_own_hours():
    plant = running(read_grid("farm"))
    evening = point_at(plant, 20 * 3600 / 360)
    assert (evening.max_loading, min(evening.voltages_pu.values())) == approx((1.4774, 0.9632), abs=5e-5)
    plant.advance(24 * 3600 / 360)
    totals = plant.summary().ac.totals
    assert (totals.overloaded_s / 10, totals.voltage_violated_s / 10) == approx((6.5, 4.5))
    assert (plant.summary().peak.loading, totals.lowest.voltage_pu) == approx((1.5086, 0.9619), abs=5e-5)
    assert totals.losses_kwh == approx(52.4, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_sites_agree_with_pandapower(seed):
    agrees_with_pandapower(random_site(seed))


@pytest.mark.parametrize("ends", [("H", "L"), ("L", "H")])
def test_a_nameplate_with_a_tap_a_shunt_and_a_half_open_tie(ends):
    transformer = {"rated_kva": 250, "vk_percent": 4, "vkr_percent": 1.3, "ratio": 1.025, "parallel": 2}
    transformer |= {"hv_kv": 21, "lv_kv": 0.42, "pfe_kw": 0.8, "i0_percent": 1.5}
    cable = {"max_a": 200, "r_ohm": 2, "x_ohm": 1, "c_nf": 3000, "g_us": 5}
    site = build_grid(
        {
            "format": 2,
            "voltage_kv": 20,
            "buses": [
                {"id": "A"},
                {"id": "H"},
                {"id": "T", "shunt_kw": 3, "shunt_kvar": -400},
                {"id": "L", "voltage_kv": 0.4, "load_kw": 420, "load_kvar": 130},
            ],
            "lines": [
                {"from": "A", "to": "H"} | cable,
                {"from": "A", "to": "T", "parallel": 3} | cable,
                {"from": "H", "to": "T", "closed": False, "breaker_at": "T"} | cable,
                {"from": ends[0], "to": ends[1]} | transformer,
            ],
            "devices": [MAINS],
        }
    )
    assert agrees_with_pandapower(site).lines[2].loading > 0.05


@pytest.mark.parametrize("share", [0.9, 0.999, 1.001, 3, 1e9])
def test_the_voltage_collapses_at_the_nose_and_no_sooner(share):
    nose_kw = 400**2 / (4 * 0.1) / 1000
    plant = running(two_buses(MAINS, line=LINE | {"x_ohm": 0}))
    perform(plant, bus="B", load_kw=share * nose_kw)
    point = point_at(plant, 0.5)
    if share < 1:
        assert point.voltages_pu["B"] == approx((1 + math.sqrt(1 - share)) / 2)
        return
    assert faults(plant) == [
        "voltage collapse, worst at B: the lines cannot carry this power at any voltage",
        "dark: A, B",
    ]
    state = plant.summary()
    assert (state.max_loading, state.ac.totals.voltage_collapse) == (None, True)
    assert state.ac.dark_reasons == faults(plant)[:1]
    assert b"null" not in encode(plant.snapshot().ac.voltages_pu)
    json.dumps(point.as_json(), allow_nan=False)
    perform(plant, bus="B", load_kw=5)
    assert point_at(plant, 2).violations == []


def test_a_collapse_leaves_another_island_alone():
    data = grid_data(two_buses(MAINS))
    data["buses"] += ({"id": "C"}, {"id": "D", "load_kw": 5000})
    data["lines"] += (LINE | {"from": "C", "to": "D"}, LINE | {"from": "B", "to": "D", "closed": False})
    data["devices"] = (MAINS | {"id": "other", "bus": "C"}, MAINS)
    plant = running(build_grid(data))
    assert point_at(plant).dark == ["C", "D"]
    assert "worst at D" in faults(plant)[0]
    with pytest.raises(Refused, match="loop through the public grid: mains and other"):
        perform(plant, line=("B", "D"), closed=True)
    perform(plant, device="other", online=False)
    perform(plant, bus="D", load_kw=5)
    perform(plant, line=("B", "D"), closed=True)
    assert point_at(plant, 2).dark == []
    with pytest.raises(Refused, match="mains is on too"):
        perform(plant, device="other", online=True)
    plant.replay()
    assert point_at(plant, 3).dark == ["C", "D"]


def test_a_relay_trips_on_current_that_active_power_alone_would_not_show():
    plant = running(two_buses(MAINS, load_kw=50, load_kvar=60, relay={"trip_s": 0.3}))
    point = point_at(plant)
    assert abs(point.lines[0].flow_kw) < point.lines[0].capacity_kw
    trip_s = 0.3 / (point.max_loading - 1)
    assert point_at(plant, trip_s - 0.03).dark == []
    assert point_at(plant, trip_s + 0.03).dark == ["B"]
    assert faults(plant)[1:] == ["neither the mains nor a forming device is connected to B", "dark: B"]


def test_meters_add_voltage_reactive_power_and_current():
    plant = running(two_buses(MAINS, load_kw=30, load_kvar=10))
    meters = dict(plant.read_meters(0))
    far = meters["B"].ac
    assert (meters["B"].flows_kw["A"], far.flows_kvar["A"]) == approx((-30, -10))
    assert far.currents_a["A"] == approx(math.hypot(30, 10) / (math.sqrt(3) * 0.4 * far.voltage_pu))
    loss_kw = 3 * far.currents_a["A"] ** 2 * 0.1 / 1000
    assert meters["A"].ac.devices["mains"].p_kw == meters["A"].output_kw == approx(30 + loss_kw)
    assert meters["B"].frequency_hz == 50


def test_a_site_of_one_bus_runs():
    site = build_grid(
        {"format": 2, "voltage_kv": 0.4, "buses": [{"id": "A", "load_kw": 3}], "devices": [MAINS]}
    )
    assert point_at(running(site), 1).devices["mains"].p_kw == approx(3)


def test_the_mains_beyond_its_limit_is_a_violation():
    plant = running(two_buses(MAINS | {"max_import_kw": 20}, load_kw=30))
    assert point_at(plant, 2).violations == ["mains imports 30.58 kW, beyond its limit of 20"]
    assert (plant.summary().ac.beyond_limits, plant.summary().ac.totals.beyond_limits_s) == (["mains"], 2)

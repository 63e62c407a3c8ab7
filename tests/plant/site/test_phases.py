"""The plant on three phases, against other power flows and what can be worked out by hand."""

import math

import numpy as np
import pandapower
import pytest
from pytest import approx

from evengrid_broker.protocol.wire import Incoming, encode
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.network import Network
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.building import build_grid
from evengrid_importers.sources import read_grid
from evengrid_plant.commands import obey
from evengrid_plant.engines.ac.power_flow import PowerFlow
from evengrid_plant.equipment import Refused
from tests.plant.support import perform
from tests.sites import BATTERY, CHARGER, LINE, MAINS, PV, faults, point_at, running, two_buses

PHASE_V = 400 / math.sqrt(3)
NAMEPLATE = {"rated_kva": 100, "vk_percent": 4, "vkr_percent": 1.5}


def street(**more):
    return build_grid(grid_data(read_grid("street")) | {"scenario": {}} | more)


def behind_transformer(ends=("A", "B"), *, mains="A", loads=None, **transformer):
    buses = [{"id": "A", "voltage_kv": 20}, {"id": "B"}]
    buses[mains == "A"] |= loads or {"load_l1_kw": 20, "load_l1_kvar": 5, "load_l3_kw": -8}
    line = {"from": ends[0], "to": ends[1]} | NAMEPLATE | transformer
    return build_grid(
        {"format": 2, "voltage_kv": 0.4, "buses": buses, "lines": [line], "devices": [MAINS | {"bus": mains}]}
    )


def test_the_street_has_the_figures_of_a_backward_forward_sweep():
    data = point_at(running(street())).as_json()
    lines = {line["to"]: line for line in data["lines"]}
    for bus, voltages_pu, currents_a, neutral_a in [
        ("corner", [1.0669, 0.9976, 1.0499], [72.3, 26.6, 40.9], 91.2),
        ("no-2", [1.0930, 0.9665, 1.0614], [52.1, 48.2, 20.4], 91.7),
        ("no-6", [1.1289, 0.9283, 1.0659], [26.9, 39.2, 0], 58.0),
    ]:
        assert data["phase_voltages_pu"][bus] == approx(voltages_pu, abs=5e-5)
        assert lines[bus]["phase_currents_a"] == approx(currents_a, abs=0.05)
        assert lines[bus]["neutral_a"] == approx(neutral_a, abs=0.05)
    assert (data["max_loading"], data["voltages_pu"]["no-6"]) == approx((1.456, 1.1289), abs=5e-4)
    assert (lines["no-2"]["worst_conductor"], data["out_of_band"]) == ("N", ["no-6", "no-4"])


@pytest.mark.parametrize("seed", range(6))
def test_a_balanced_site_is_the_same_on_three_phases(seed):
    site = random_site(seed)
    data = grid_data(site)
    data["buses"][0]["load_l1_kw"] = 0
    balanced, by_phase = (point_at(running(each)) for each in (site, build_grid(data)))
    assert by_phase.phases
    assert not balanced.phases
    assert by_phase.voltages_pu == approx(balanced.voltages_pu, abs=1e-7)
    assert [each.loading for each in by_phase.lines] == approx(
        [each.loading for each in balanced.lines], abs=1e-6
    )
    assert by_phase.losses_kw == approx(balanced.losses_kw, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [("A", "B"), ("B", "A")])
def test_a_dyn_transformer_agrees_with_pandapower(ends):
    point = point_at(running(behind_transformer(ends, r0_ohm=0.016, x0_ohm=0.012 * math.sqrt(7) * 4 / 3)))
    net = pandapower.create_empty_network()
    high, low = pandapower.create_buses(net, 2, [20, 0.4])
    pandapower.create_ext_grid(net, high, s_sc_max_mva=1e9, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": math.sqrt(8), "vkr0_percent": 1, "mag0_percent": 1e8, "mag0_rx": 0}
    pandapower.create_transformer_from_parameters(
        net, high, low, 0.1, 20, 0.4, 1.5, 4, 0, 0, 150, vector_group="Dyn", si0_hv_partial=0.9, **zero
    )
    pandapower.create_asymmetric_load(net, low, p_a_mw=0.02, q_a_mvar=0.005, p_c_mw=-0.008)
    pandapower.runpp_3ph(net, numba=False, tolerance_mva=1e-10)
    theirs = net.res_trafo_3ph.iloc[0]
    side = "hv" if ends[0] == "A" else "lv"
    assert point.phase_voltages_pu["B"] == approx(
        [net.res_bus_3ph[f"vm_{k}_pu"][low] for k in "abc"], abs=1e-6
    )
    assert point.phases.currents_a[0] == approx([1e3 * theirs[f"i_{k}_{side}_ka"] for k in "abc"], abs=1e-3)
    assert 100 * point.phases.unbalance_factors[1] == approx(net.res_bus_3ph.unbalance_percent[low], abs=1e-4)


@pytest.mark.parametrize(
    ("group", "factor", "high_side"),
    [("Dyn5", 1, 2), ("Dyn11", 1, 2), ("Yzn5", 0.1, 2), ("Yyn0", 10, 3), ("YNyn0", 1, 1), ("Dzn0", 0.1, 3)],
)
def test_one_load_sees_the_loop_impedance_of_its_vector_group(group, factor, high_side):
    point = point_at(running(behind_transformer(vector_group=group, loads={"load_l1_kw": 10})))
    loop_ohm = (2 + factor) / 3 * complex(1.5, math.sqrt(4**2 - 1.5**2)) / 100 * 1.6
    voltage_v = PHASE_V
    for _ in range(50):
        voltage_v = PHASE_V - loop_ohm * (10e3 / voltage_v).conjugate()
    assert point.phase_voltages_pu["B"][0] == approx(abs(voltage_v) / PHASE_V, abs=1e-7)
    assert point.phases.neutral_a[0] == approx(10e3 / abs(voltage_v), abs=1e-4)
    assert sum(each > 0.01 for each in point.phases.currents_a[0]) == high_side


@pytest.mark.parametrize(("group", "mains"), [("Dd0", "A"), ("Yd1", "A"), ("Dy5", "A"), ("Dyn5", "B")])
def test_three_phase_loads_need_no_neutral(group, mains):
    sites = [
        behind_transformer(vector_group=group, mains=mains, loads={"load_kw": 60} | more)
        for more in ({}, {"load_l1_kw": 0})
    ]
    balanced, by_phase = (point_at(running(each)) for each in sites)
    assert by_phase.voltages_pu == approx(balanced.voltages_pu, abs=1e-6)


def test_a_section_between_two_deltas_keeps_its_star_point():
    buses = [{"id": "A"}, {"id": "M", "voltage_kv": 20, "load_kw": 30}, {"id": "B", "load_l1_kw": 10}]
    lines = [{"from": "A", "to": "M"} | NAMEPLATE, {"from": "M", "to": "B"} | NAMEPLATE]
    site = {"format": 2, "voltage_kv": 0.4, "buses": buses, "lines": lines, "devices": [MAINS]}
    plant = running(build_grid(site))
    earthed = running(build_grid(site | {"lines": [lines[0] | {"vector_group": "YNd5"}, lines[1]]}))
    assert point_at(plant).phase_voltages_pu["M"] == approx(
        point_at(earthed).phase_voltages_pu["M"], abs=1e-4
    )
    assert point_at(plant).phases.neutral_a == approx([0, 43.9], abs=0.2)
    replies = [
        obey(plant, Incoming(f"evengrid/site/cmd/load/{bus}", b'{"load_l3_kw": 1}', False)) for bus in "MB"
    ]
    assert [each.accepted for each in replies] == [False, True]
    assert "needs a neutral" in replies[0].reason


@pytest.mark.parametrize(
    ("limit", "conductor", "loading"),
    [({}, "L2", 0.2), ({"neutral_max_a": 10}, "N", 2.0), ({"max_unbalance_kva": 2.3}, "unbalance", 2.008)],
)
def test_a_relay_trips_on_any_conductor(limit, conductor, loading):
    car = CHARGER | {"phases": ["L2"], "demand_kw": 20 * PHASE_V / 1000}
    line = LINE | {"r_ohm": 1e-5, "x_ohm": 0} | limit
    plant = running(two_buses(MAINS, car, line=line, relay={}))
    assert (plant.summary().max_conductor, plant.summary().max_loading) == (
        conductor,
        approx(loading, abs=1e-3),
    )
    plant.advance(1)
    assert plant.snapshot().closed == [loading < 1]
    assert [each for each in faults(plant) if "tripped A-B (" in each] == faults(plant)[:1]


def test_an_export_on_one_phase_adds_to_an_import_on_another():
    devices = PV | {"phases": ["L1"], "available_kw": 3}, CHARGER | {"phases": ["L2"], "demand_kw": 4}
    line = LINE | {"r_ohm": 1e-5, "x_ohm": 0, "max_unbalance_kva": 4.6}
    assert point_at(running(two_buses(MAINS, *devices, line=line))).max_loading == approx(7 / 4.6, abs=1e-4)


def test_a_forming_device_holds_a_balanced_voltage_within_a_third_of_its_rating():
    former = BATTERY | {"bus": "A", "forming": True, "droop_kw_per_hz": 10, "soc": 0.8}
    plant = running(
        two_buses(former, CHARGER | {"phases": ["L3"], "demand_kw": 3, "floor_kw": 0}, load_kw=0.9)
    )
    point = point_at(plant)
    battery = point.devices["battery"]
    assert point.phase_voltages_pu["A"] == approx([1, 1, 1])
    assert battery.phase_kw == approx([0.3, 0.3, 3.3], abs=0.05)
    assert sum(battery.phase_kw) == approx(battery.p_kw)
    perform(plant, device="charger", demand_kw=4)
    assert point_at(plant).dark == ["A", "B"]
    assert faults(plant)[0] == "too much load on L3: the island needs 4.4 kVA there, and battery can give 4.0"
    assert plant.read_meters(1)[0][1].ac.phases.voltages_pu == (0, 0, 0)


def test_a_load_on_one_phase_keeps_its_power_factor_until_a_replay():
    plant = running(street())
    perform(plant, bus="no-2", load_l2_kw=4, load_kw=3)
    state = plant.snapshot()
    assert (state.loads_kw[2], state.phases.loads_kw[2]) == (7, (1, 5, 1))
    assert state.phases.loads_kvar[2] == approx((0, 1.2, 0))
    plant.replay()
    assert plant.snapshot().phases.loads_kw[2] == (0, 2, 0)


def test_a_balanced_site_sends_no_phases_and_takes_no_load_on_one():
    plant = running(two_buses(MAINS, PV))
    assert b"phase" not in b"".join(encode(meter) for _, meter in plant.read_meters(0))
    with pytest.raises(Refused, match="runs as a balanced one"):
        perform(plant, bus="B", load_l1_kw=2)


def test_meters_balance_on_each_phase_and_have_their_own_noise():
    meter = dict(running(street()).read_meters(0))["no-6"].ac
    sent_kw = np.add(meter.phases.lines["no-4"].p_kw, meter.phases.loads_kw)
    assert sent_kw == approx(
        sum(each.p_kw * np.array(each.shares) for each in meter.devices.values()), abs=1e-6
    )
    assert meter.phases.lines["no-4"].neutral_a == approx(58.0, abs=0.05)
    noisy = dict(running(street(scenario={"network": {"meter_noise": 0.01}})).read_meters(0))["no-6"].ac
    errors = np.divide(noisy.phases.voltages_pu, meter.phases.voltages_pu) - 1
    assert len(set(errors.round(6))) == 3
    assert abs(errors).max() < 0.05


def test_a_batch_takes_other_phases_at_each_step():
    flow = PowerFlow(Network(street()))
    flow.switch(np.ones(5, dtype=bool))
    p_kw = np.zeros((3, 6, 3))
    p_kw[0, 4, 0] = p_kw[1, 4, 2] = -7
    p_kw[2, 4, 1] = -700
    batch = flow.solve_each({0: np.ones(3)}, p_kw=p_kw, q_kvar=0 * p_kw)
    for step in (0, 1):
        alone = flow.solve({0: 1.0}, p_kw=p_kw[step], q_kvar=0 * p_kw[step])
        assert batch.phases[step].loadings == approx(alone.phases.loadings, abs=1e-7)
        assert batch.voltage_pu[step] == approx(alone.voltage_pu)
    assert batch.phases.voltage_pu[:2, 4].argmin(axis=1).tolist() == [0, 2]
    assert np.isnan(batch.voltage_pu[2]).all()

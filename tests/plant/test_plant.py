"""The plant against reference values and an independent integration, and its switching."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from evengrid_broker.protocol.messages import SetPoint
from evengrid_broker.protocol.wire import encode
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.steady_state import steady_state
from evengrid_plant.equipment import Refused
from evengrid_plant.shell import Echo
from tests.harness import example, supplier
from tests.plant.support import perform, started


def test_it_starts_in_steady_state():
    grid = random_feeder(200)
    plant = started(grid)
    flows_kw = [line.flow_kw for line in steady_state(grid).lines]
    for t_s in (0, 1):
        plant.advance(t_s)
        assert plant.snapshot().flows_kw == approx(flows_kw, abs=1e-6)
    assert plant.physics.at_rest


def test_the_transient_without_control_matches_the_reference():
    plant = started(example(law="none"))
    reference = {
        0: 0.895298,
        0.05: 0.942393,
        0.1: 0.958416,
        0.2: 0.997328,
        0.5: 1.088817,
        1: 1.105429,
        5: 1.10625,
    }
    for after_s, loading in reference.items():
        plant.advance(6 + after_s)
        assert plant.summary().worst_loading == approx(loading, abs=1e-4)


def reference_flows_kw(coupling_kw, inertias, times_s):
    """Three suppliers around a load that steps from 30 to 45 kW, by scipy's Radau and fsolve."""
    droops = np.array([20.0, 40.0, 10.0])
    setpoints = np.array([10.0, 15.0, 5.0])
    inertias = np.array(inertias)

    def flows(angles):
        def unbalanced(hub):
            return (coupling_kw * np.sin(angles - hub[0])).sum() - 45

        hub = fsolve(unbalanced, [angles.mean()], xtol=1e-12, full_output=True)[0][0]
        return coupling_kw * np.sin(angles - hub)

    def slopes(_, state):
        angles = state[:3]
        offsets = state[3:]
        spare = setpoints - flows(angles)
        speeds = np.where(inertias > 0, offsets, spare / droops)
        return np.r_[2 * math.pi * speeds, (spare - droops * speeds) / np.where(inertias > 0, inertias, 1)]

    start = np.r_[np.arcsin(setpoints / coupling_kw), 0, 0, 0]
    path = solve_ivp(slopes, (0, times_s[-1]), start, "Radau", times_s, rtol=1e-8, atol=1e-11)
    return [flows(state[:3]) for state in path.y.T]


@pytest.mark.slow
@pytest.mark.parametrize("inertias", [(0, 0, 0), (4, 2, 3), (6, 0, 1)])
@pytest.mark.parametrize("stiffness", [1, 500])
def test_it_matches_an_independent_integration(stiffness, inertias):
    coupling_kw = stiffness * np.array([100.0, 60.0, 140.0])
    buses = [
        {"id": f"S{i}", "supplier": supplier(p_kw, droop_kw_per_hz=droop, inertia_kw_s_per_hz=inertias[i])}
        for i, (p_kw, droop) in enumerate([(10, 20), (15, 40), (5, 10)])
    ]
    lines = [{"from": f"S{i}", "to": "L", "capacity_kw": 25, "coupling_kw": coupling_kw[i]} for i in range(3)]
    plant = started(build_grid({"buses": [*buses, {"id": "L", "load_kw": 30}], "lines": lines}))
    perform(plant, bus="L", load_kw=45)
    times_s = [0, 0.001, 0.005, 0.02, 0.05, 0.1, 0.2, 0.4]
    for t_s, flows_kw in zip(times_s, reference_flows_kw(coupling_kw, inertias, times_s), strict=True):
        plant.advance(t_s)
        assert plant.snapshot().flows_kw == approx(flows_kw, abs=1e-3 * 25), t_s


def test_a_set_point_is_kept_within_the_limits_as_they_move():
    plant = started(example("stall"))
    plant.take_setpoint("A", SetPoint(1, 1, 1, 1e9))
    plant.take_setpoint("B", SetPoint(1, 1, 1, -1e9))
    plant.advance(3)
    assert plant.summary().setpoints_kw == {"A": 36, "B": 16, "D": 30}
    perform(plant, bus="A", max_kw=25)
    plant.advance(6)
    assert plant.summary().frequency_hz == approx(50 + (25 + 16 + 30 - 80) / 160)
    assert not plant.take_setpoint("A", SetPoint(1, 1, 1, 24))


def test_the_meter_names_the_newest_set_point_for_as_long_as_older_ones_are_dropped():
    plant = started(example("stall"))
    assert plant.take_setpoint("A", SetPoint(v=1, run=9, seq=4, setpoint_kw=31))
    assert not plant.take_setpoint("A", SetPoint(v=1, run=2, seq=7, setpoint_kw=32))
    assert b'"newest_setpoint":{"run":9,"seq":4}' in encode(dict(plant.read_meters(0))["A"])
    assert plant.take_setpoint("A", SetPoint(v=1, run=10, seq=8, setpoint_kw=32))
    assert b"newest_setpoint" not in encode(dict(plant.read_meters(2))["A"])


def test_a_meter_shows_its_own_bus_alone():
    meter = dict(started(example("stall")).read_meters(0))["B"]
    assert meter.flows_kw == approx({"A": 5, "D": 15})
    assert (meter.load_kw, meter.output_kw, meter.frequency_hz) == approx((0, 20, 50))


@pytest.mark.parametrize("load_kw", [250, 1e9, -1e9])
def test_lost_synchronism_is_reported_and_recovers(load_kw):
    plant = started(example(law="none"), events=[])
    perform(plant, bus="R11", load_kw=load_kw)
    plant.advance(3)
    state = plant.summary()
    assert state.lost_synchronism
    assert (state.worst_loading, len(state.dark)) == (None, 19)
    assert np.isfinite(plant.snapshot().flows_kw).all()
    assert b"null" not in encode(plant.snapshot())
    perform(plant, bus="R11", load_kw=25)
    plant.advance(5)
    assert (plant.summary().lost_synchronism, plant.summary().worst_loading) == ([], approx(0.833333))


def test_two_suppliers_can_slip_a_pole_while_another_island_runs_on():
    buses = [{"id": bus, "supplier": supplier(10), "load_kw": 10} for bus in "ABC"]
    plant = started(
        build_grid({"buses": buses, "lines": [{"from": "A", "to": "B", "capacity_kw": 9, "coupling_kw": 20}]})
    )
    perform(plant, bus="B", load_kw=60)
    plant.advance(10)
    assert (plant.summary().lost_synchronism, plant.summary().dark) == (["A-B"], ["A", "B"])
    assert plant.summary().frequency_hz == approx(50)


def test_islands_darkness_and_a_tie_line():
    data = grid_data(example("stall"))
    data["lines"] += ({"from": "C", "to": "E", "capacity_kw": 50, "coupling_kw": 400, "closed": False},)
    plant = started(build_grid(data))
    with pytest.raises(Refused, match="would form a loop through C, A, B, D, E"):
        perform(plant, line=("C", "E"), closed=True)
    perform(plant, line=("B", "D"), closed=False)
    perform(plant, line=("A", "C"), closed=False)
    plant.advance(3)
    assert plant.summary().dark == ["C"]
    assert plant.snapshot().frequencies_hz == approx([50.5, 50.5, 0, 49.75, 49.75])
    perform(plant, line=("E", "C"), closed=True)
    perform(plant, bus="A", online=False)
    plant.advance(6)
    assert plant.summary().dark == []
    assert plant.snapshot().frequencies_hz == approx([50.5, 50.5, *[50 - 50 / 60] * 3])


def test_ramps_profiles_and_a_replay():
    events = [{"at_s": 1, "bus": "C", "load_kw": 45, "ramp_s": 2}, {"at_s": 1, "bus": "A", "max_kw": 26}]
    profiles = [
        {"bus": "E", "times_s": [0, 1, 3], "values_kw": [40, 50, 30]},
        {"bus": "B", "times_s": [1, 3], "values_kw": [2, 4], "between": "linear"},
    ]
    plant = started(example("stall"), events=events, profiles=profiles)
    start = plant.snapshot()
    assert start.loads_kw == [0, 0, 35, 0, 40]
    plant.advance(2)
    assert plant.snapshot().loads_kw == approx([0, 3, 40, 0, 50])
    assert plant.summary().setpoints_kw["A"] == 26
    perform(plant, bus="E", load_kw=44)  # an operator takes the load over from its profile
    plant.advance(4)
    assert plant.snapshot().loads_kw == approx([0, 4, 45, 0, 44])
    plant.replay()
    assert (plant.snapshot().loads_kw, plant.snapshot().max_kw) == (start.loads_kw, start.max_kw)
    plant.advance(6)
    assert plant.snapshot().loads_kw == approx([0, 3, 40, 0, 50])


def test_a_queue_at_the_broker_is_measured_and_thins_out_the_readings():
    echo = Echo()
    for sent_s, took_s in ((0.0, 0.03), (1.0, 0.13)):
        echo.sent(sent_s, b"state")
        echo.heard(sent_s + took_s, b"state")
    assert echo.queue_s(1.2) == approx(0.1)

    def samples(pause_s):
        plant = started(example(law="none"), events=[])
        count = 0
        plant.meters.pause_s = pause_s
        perform(plant, bus="R16", load_kw=19)
        for tick in range(50):
            plant.advance(tick * 0.02)
            count += bool(plant.read_meters(plant.now_s))
        return count

    assert (samples(0.0), samples(0.08)) == (50, 10)

"""Many time steps at once, beside the plant and `solve`, which take one at a time."""

import numpy as np
import pytest

import evengrid
from evengrid.solving.optimum import optimum_of
from evengrid.solving.steady_site import site_at
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper
from evengrid.studying.time_steps import StepSetPoints
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.newton import kkt_system
from evengrid_grid.random_grids import random_site
from evengrid_grid.state import DeviceSetPoint
from tests.evengrid.studying.support import one_window, stiff_site
from tests.sites import PV

TIMES_S = [0, 1, 2]


def varied(seed):
    rng = np.random.default_rng(seed)
    data = grid_data(random_site(seed))
    targets = [({"bus": bus["id"]}, bus.get("load_kw")) for bus in data["buses"]]
    for part in data["devices"]:
        key = {"pv": "available_kw", "load": "demand_kw", "grid": "voltage_pu"}.get(part["kind"])
        targets.append(({"device": part["id"], "quantity": key}, part.get(key)))
    profiles = [
        target
        | {"times_s": TIMES_S, "values": (value * rng.uniform(0.98 if value < 1.1 else 0.3, 1, 3)).tolist()}
        for target, value in targets
        if value
    ]
    return evengrid.build_grid(data | {"scenario": {"profiles": profiles, "duration_s": 3}})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_newton_finds_what_solve_finds(seed):
    site = varied(seed)
    states = SteadyStates(site)
    results = states.optimal(Stepper("none", states).through(one_window(site, TIMES_S)).steps)
    size_kva = sum(part.size_kva for part in site.devices)
    for step, t_s in enumerate(TIMES_S):
        solution = optimum_of(site_at(site, t_s))
        assert results.loading[step].max() == pytest.approx(solution.max_loading or 0, abs=2e-3)
        assert results.voltage_pu[step] == pytest.approx(list(solution.voltages_pu.values()), abs=1e-3)
        p_kw = [each.p_kw for each in solution.devices.values()]
        assert results.p_kw[step] == pytest.approx(p_kw, abs=2e-3 * size_kva)


@pytest.mark.parametrize("seed", range(12))
def test_devices_follow_any_set_points_as_the_plant_s_do(seed):
    site = varied(seed)
    states = SteadyStates(site)
    steps = Stepper("none", states).through(one_window(site, TIMES_S[:2])).steps[:1]
    sizes_kva = np.array([part.size_kva for part in site.devices])
    p_kw, q_kvar = np.random.default_rng(seed).uniform(-1, 1, (2, len(sizes_kva))) * sizes_kva
    results = states.under(steps, StepSetPoints(p_kw=p_kw[None], q_kvar=q_kvar[None]))
    steady = site_at(site, 0)
    steady.ask(
        {
            part.id: DeviceSetPoint(p_kw=p_kw.item(i), q_kvar=q_kvar.item(i))
            for i, part in enumerate(site.devices)
        }
    )
    measured = steady.settle()
    devices = steady.point().devices.values()
    assert results.loading[0] == pytest.approx(measured.loading, abs=1e-6)
    assert results.p_kw[0] == pytest.approx([each.p_kw for each in devices], abs=1e-6 * sizes_kva.sum())
    assert results.q_kvar[0] == pytest.approx([each.q_kvar for each in devices], abs=1e-6 * sizes_kva.sum())


def test_reactive_power_goes_first_where_both_do_not_fit():
    site = stiff_site(PV | {"available_kw": 40}, profiles=[])
    asked = StepSetPoints(p_kw=np.array([[np.nan, np.nan]]), q_kvar=np.array([[np.nan, -30.0]]))
    results = SteadyStates(site).under(one_window(site, [0]).inputs, asked)
    assert (results.p_kw[0, 1], results.q_kvar[0, 1]) == pytest.approx(((40**2 - 20**2) ** 0.5, -20))


def test_a_moment_whose_arithmetic_breaks_down_starts_over_and_spoils_no_other(monkeypatch):
    right = evengrid.study("farm", "newton", start="12:00", end="13:00").controllers["newton"]
    whole = kkt_system.KktSystem._stacked
    calls = []

    def spoilt(self, by_block, *steps):
        table = whole(self, by_block, *steps)
        calls.append(steps)
        if len(calls) == 5:
            table[1] = np.nan
        return table

    monkeypatch.setattr(kkt_system.KktSystem, "_stacked", spoilt)
    found = evengrid.study("farm", "newton", start="12:00", end="13:00").controllers["newton"]
    assert (1,) in calls
    assert () not in calls  # which would be the solver of one moment
    assert found.series.curtailed_kw == pytest.approx(right.series.curtailed_kw, abs=1e-3)

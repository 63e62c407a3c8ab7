"""Studies of unbalanced sites."""

import csv

import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid_agents.laws.volt_var import VoltVarLaw
from tests.evengrid.studying.support import RATED_KW, hourly, stiff_site

PHASE_KW = RATED_KW / 3
ROOF = {"id": "roof", "bus": "B", "kind": "pv", "phases": ["L3"], "rated_kva": 40}
STREET = """
format: 2
voltage_kv: 0.4
buses: [{id: A}, {id: B, load_l2_kw: 2, load_l2_kvar: 1}]
lines: [{from: A, to: B, max_a: 40, r_ohm: 0.3, x_ohm: 0.05, r0_ohm: 1.2, x0_ohm: 0.2}]
devices:
  - {id: mains, bus: A, kind: grid, voltage_pu: 1.02}
  - {id: roof, bus: B, kind: pv, phases: [L1], rated_kva: 9, max_kvar: 4}
scenario:
  profiles:
    - {device: roof, quantity: available_kw, times_s: [0, 3600, 7200], values: [0, 8, 4]}
    - {bus: B, quantity: load_l2_kw, times_s: [0, 3600, 7200], values: [2, 5, 1]}
"""


@pytest.fixture
def street(tmp_path):
    path = tmp_path / "street.yaml"
    path.write_text(STREET, encoding="utf-8")
    return path


def test_one_phase_is_overloaded_where_a_third_on_each_would_not_be():
    site = stiff_site(ROOF, profiles=[hourly(10, 35, 10, device="roof", quantity="available_kw")])
    free, fixed, steered = evengrid.study(site, ["none", "fallback", "newton"]).controllers.values()
    assert (free.overloaded_h, free.max_conductor) == (1, "L3")
    assert free.max_loading == approx(35 / PHASE_KW, rel=1e-3)
    assert "on A-B (L3) at" in free.violations[0]
    for held in (fixed, steered):
        assert held.violations == []
        assert held.curtailed_kwh == approx(35 - PHASE_KW, abs=0.05)


@pytest.mark.parametrize("controller", ["none", "newton"])
def test_each_step_is_what_solve_finds_at_its_time(street, controller):
    site = evengrid.read_grid(street)
    result = evengrid.study(site, [controller], detail=True).controllers[controller]
    for step in range(3):
        solution = evengrid.solve(site, at=f"{step}h")
        point = solution.uncontrolled if controller == "none" else solution
        assert result.detail.phase_voltage_pu[step, 1] == approx(point.phase_voltages_pu["B"], abs=2e-4)
        assert result.detail.loading[step, 0] == approx(point.max_loading, abs=1e-3)
    assert result.totals.lowest_pu[1] == result.detail.phase_voltage_pu[:, 1].min()
    assert result.totals.highest_pu[1] == result.detail.phase_voltage_pu[:, 1].max()
    assert result.load_kwh == approx(8)
    assert result.imbalance_kwh == approx(0, abs=1e-6)


@pytest.mark.slow
def test_volt_var_comes_to_rest_where_its_agents_do(street):
    direct, simulated = evengrid.study(
        evengrid.read_grid(street), ["volt-var", VoltVarLaw], detail=True
    ).controllers.values()
    assert direct.detail.q_kvar[1, 1] < -3
    assert direct.detail.phase_voltage_pu == approx(simulated.detail.phase_voltage_pu, abs=2e-3)


def test_the_series_name_the_worst_conductor_and_phase(street, tmp_path, capsys):
    series = tmp_path / "series.csv"
    main(["study", str(street), "--controllers", "none", "--csv", str(series)])
    assert "Highest voltage unbalance, %" in capsys.readouterr().out
    with series.open(encoding="utf-8") as file:
        noon = list(csv.DictReader(file))[1]
    assert (noon["max_conductor"], noon["band_phase"]) == ("N", "L1")


def test_hosting_scales_a_roof_on_its_own_phase():
    site = stiff_site(ROOF, profiles=[hourly(0, 40, device="roof", quantity="available_kw")])
    capacity = evengrid.study(site, ["none"], hosting="pv").hosting.controllers["none"]
    assert capacity.total_kw == approx(PHASE_KW, rel=0.011)
    assert "A-B (L3) is overloaded" in capacity.limited_by


@pytest.mark.parametrize("role", ["pv", "load"])
def test_hosting_adds_nothing_on_phases_that_the_supply_lacks(role):
    house = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "A"}, {"id": "B", "load_l2_kw": 0.01}],
        "lines": [
            {"from": "A", "to": "B", "max_a": 40, "r_ohm": 1e-3, "x_ohm": 0, "r0_ohm": 4e-3, "x0_ohm": 0}
        ],
        "devices": [{"id": "mains", "bus": "A", "kind": "grid", "phases": ["L2"]}],
        "scenario": {"profiles": [hourly(*[0.01] * 24, bus="B", quantity="load_l2_kw")]},
    }
    hosting = evengrid.study(evengrid.build_grid(house), ["none"], hosting=role, bus="B").hosting
    assert hosting.controllers["none"].total_kw == approx(40 * 0.4 / 3**0.5, rel=0.02)

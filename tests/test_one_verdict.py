"""Every view judges a state alike, and every sum over time agrees with the plant's."""

import pytest
from pytest import approx

import evengrid
from evengrid.views.text.live import faults_of
from evengrid_grid.assess import assess
from evengrid_grid.network import Network
from evengrid_plant.core import Plant
from tests.evengrid.views.strained import supplier
from tests.sites import CHARGER, LINE, MAINS, PV, two_buses


def steady_hour(load_kw):
    """A study needs a profile to step through."""
    profile = {"bus": "B", "times_s": [0, 1800], "values_kw": [load_kw] * 2}
    return {"duration_s": 3600, "profiles": [profile]}


def paper_grid_at(loading):
    buses = [{"id": "A", "supplier": supplier(10, 0, 20, 100)}, {"id": "B", "load_kw": 10}]
    lines = [{"from": "A", "to": "B", "capacity_kw": 10 / loading, "coupling_kw": 1000}]
    return evengrid.build_grid({"buses": buses, "lines": lines})


def site_at(loading):
    (current_a,) = evengrid.solve(two_buses(MAINS, load_kw=30)).currents_a
    return two_buses(MAINS, load_kw=30, line=LINE | {"max_a": current_a / loading}, scenario=steady_hour(30))


@pytest.mark.parametrize("grid_at", [paper_grid_at, site_at])
@pytest.mark.parametrize(("loading", "verdicts"), [(1.0, []), (1.0003, ["overloaded"])])
def test_solve_compare_and_watch_share_one_overload_threshold(grid_at, loading, verdicts):
    grid = grid_at(loading)
    plant = Plant(grid)
    assert assess(Network(grid), plant.snapshot()).verdicts == verdicts
    assert evengrid.solve(grid).assessment.verdicts == verdicts
    assert evengrid.compare(grid, "none", duration_s=1).scores["none"].violations == verdicts
    assert faults_of(plant.summary()) == ["OVERLOAD 1.000300 on A-B"] * len(verdicts)


@pytest.mark.parametrize(("loading", "hours"), [(1.0, 0), (1.0003, 1)])
def test_a_study_shares_that_threshold(loading, hours):
    assert evengrid.study(site_at(loading), "none").controllers["none"].overloaded_h == approx(hours)


@pytest.mark.slow
def test_the_frames_of_a_run_add_up_to_the_plants_own_totals():
    events = [
        {"at_s": 1, "bus": "B", "load_kw": 180},
        {"at_s": 3, "bus": "B", "load_kw": 60},
        {"at_s": 4, "line": ["A", "B"], "closed": False},
    ]
    scenario = {"events": events, "duration_s": 4.5}
    site = two_buses(MAINS | {"max_import_kw": 40}, PV, CHARGER, scenario=scenario)
    run = evengrid.simulate(site, "none")
    for totals in (run.facts.ac, run.frame_totals.ac_totals()):
        assert (totals.overloaded_s, totals.voltage_violated_s) == approx((2, 2))
        assert (totals.beyond_limits_s, totals.dark_s) == approx((3, 0.5))
    assert run.frame_totals.losses_kwh == approx(run.facts.ac.losses_kwh)
    assert run.violations == ["dark buses", "overloaded", "voltage out", "mains over limit"]


def test_curtailment_is_the_same_in_a_solution_a_run_and_a_study():
    site = two_buses(MAINS | {"max_export_kw": 10}, PV, scenario=steady_hour(0))
    curtailed_kw = evengrid.solve(site).curtailed_kw
    assert curtailed_kw == approx(20, abs=0.5)
    assert evengrid.simulate(site, duration_s=3).final.curtailed_kw == approx(curtailed_kw, rel=0.01)
    assert evengrid.study(site, "newton").controllers["newton"].curtailed_kwh == approx(
        curtailed_kw, rel=0.01
    )

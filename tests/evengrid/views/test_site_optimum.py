"""A site's scores against the optimum, which a gap in loading alone cannot tell."""

from dataclasses import replace

import pytest
from pytest import approx

import evengrid
from evengrid.solving.optimum import optimum_at
from evengrid.views import steady_values
from evengrid.views.figures.overview import comparison_figure
from evengrid.views.figures.panels import run_figure
from tests.evengrid.views.sites import FORMER, MAINS, ROOF, house
from tests.evengrid.views.test_compare import row

STORE = FORMER | {"bus": "house", "forming": False}
SUNNY = ROOF | {"available_kw": 55}


class Miser(evengrid.Law):
    def decide(self, view):
        nothing = evengrid.DeviceSetPoint(p_kw=0)
        return evengrid.Decision(devices=dict.fromkeys(view.meter.ac.devices, nothing))


def clouds(count):
    events = [{"at_s": n, "device": "roof", "available_kw": 20 + n} for n in range(1, count)]
    return house(events=events, duration_s=count)


@pytest.mark.parametrize(
    ("shortfall", "site"),
    [
        ("voltage", house(devices=[MAINS, SUNNY], bus={"voltage_band_pu": [0.9, 1.01]})),
        ("mains limit", house(devices=[MAINS | {"max_export_kw": 5}, ROOF])),
        ("frequency", house(devices=[FORMER, ROOF])),
    ],
)
def test_no_gap_in_loading_excuses_another_limit(shortfall, site):
    comparison = evengrid.compare(site, ["none", "newton"])
    scores = comparison.as_json()["controllers"]
    assert scores["none"]["gap"] == approx(0, abs=1e-3)
    assert [each["final_shortfalls"] for each in scores.values()] == [[shortfall], []]
    assert row(comparison, "against the optimum") == ["WORSE", "as good"]
    assert f"none: at the end, worse than the optimum in: {shortfall}." in str(comparison)


def test_wasted_energy_shows_as_cost_beside_the_optimum_s():
    comparison = evengrid.compare(clouds(3), ["none", Miser])
    _, miser = comparison.scores.values()
    assert (miser.gap, miser.final_shortfalls) == (0, ["cost"])
    assert (miser.final_cost_per_h, miser.final_optimum_cost_per_h) == approx((22, 0))
    assert row(str(comparison).split("At the end")[1], "weighted kW moved") == ["0.00", "22.00"]
    assert row(comparison, "worse than the optimum") == ["0", "3"]
    assert row(comparison, "mean weighted kW moved") == ["0.00", "21.00"]


def test_a_site_that_nothing_can_help_is_not_called_good():
    comparison = evengrid.compare(house(devices=[MAINS], bus={"load_kw": 80}), "newton")
    assert row(comparison, "against the optimum") == ["LIMITS CANNOT BE MET"]
    assert "even the optimum ends with overloaded: street-house" in str(comparison)


def test_darkness_has_no_cost_to_boast_of():
    comparison = evengrid.compare(house(events=[{"at_s": 1, "device": "mains", "online": False}]), "none")
    assert row(comparison, "weighted kW moved") == ["DARK"]
    assert row(comparison, "against the optimum") == ["LIMITS CANNOT BE MET"]


def test_a_line_beyond_help_does_not_hide_a_lesser_overload():
    site = house(
        buses=[{"id": "street"}, {"id": "house", "load_kw": 76}, {"id": "mill", "load_kw": 100}],
        lines=[
            {"from": "street", "to": end, "r_ohm": 0.05, "x_ohm": 0.01, "max_a": 100}
            for end in ("house", "mill")
        ],
        devices=[MAINS, STORE],
    )
    assert evengrid.compare(site, "none").scores["none"].final_shortfalls == ["overload"]


@pytest.mark.parametrize("flaw", [{"converged": False}, {"dark": ["house"]}], ids=["unsolved", "refuted"])
def test_a_failed_solve_is_no_yardstick(monkeypatch, flaw):
    monkeypatch.setattr(steady_values, "optimum_at", lambda *given: replace(optimum_at(*given), **flaw))
    comparison = evengrid.compare(house(), "none")
    assert comparison.scores["none"].gap is None
    assert row(comparison, "against the optimum") == ["-"]
    assert "solve finds no optimum" in str(comparison)


def test_solves_are_bounded_include_the_end_and_are_not_repeated_for_figures(monkeypatch):
    solved_s = []

    def solve(site, plant):
        solved_s.append(plant.t_s)
        return optimum_at(site, plant)

    monkeypatch.setattr(steady_values, "optimum_at", solve)
    monkeypatch.setattr(steady_values, "MOST_BUS_SOLVES", 3 * (2 + steady_values.BUSES_PER_SOLVE))
    comparison = evengrid.compare(clouds(9), "none")
    assert row(comparison, "Steady moments") == ["3"]
    comparison_figure(comparison)
    run_figure(comparison.runs["none"])
    assert sorted(solved_s) == approx([3, 6, 9], abs=0.05)

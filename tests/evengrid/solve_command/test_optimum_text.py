"""What solve and simulate say of a site's optimum."""

import json
import re

import pytest

from evengrid import build_grid, solve
from evengrid_grid.newton.solver import IslandSolver
from tests.sites import CHARGER, GENERATOR, LINE, MAINS, PV, farm, two_buses

HOPELESS = two_buses(MAINS, CHARGER, load_kw=90)
DARK = two_buses(GENERATOR | {"forming": True, "droop_kw_per_hz": 20}, load_kw=90)


def costs_in(out):
    """The label of each cost. The test of a settled run shows that this finds them."""
    return re.findall(r"^(.*): [\d.]+ weighted kW moved", out, re.MULTILINE)


@pytest.fixture
def failing_solver(monkeypatch):
    monkeypatch.setattr(IslandSolver, "solve", lambda self, problem: None)


def test_solve_gives_the_trouble_then_the_optimum_with_its_reasons(command):
    solution = solve(farm())
    done = command("solve", farm())
    before, after = done.out.split("optimum, a local one:")
    assert done.status == 0
    assert "overloaded: street-board" in before
    assert solution.uncontrolled.assessment.verdicts == ["overloaded", "voltage out"]
    assert solution.assessment.verdicts == []
    assert after.splitlines()[1] == "Every line and every voltage is within its limits."
    assert f"Cost: {solution.cost_per_h:.2f} weighted kW moved." in after
    assert solution.bindings
    assert solution.yields
    assert all(str(each) in after for each in [*solution.bindings, *solution.yields])


def test_what_control_cannot_mend_comes_first(command):
    out = command("solve", HOPELESS).out
    assert out.splitlines()[1].startswith("NOT WITHIN LIMITS, EVEN WITH CONTROL: overloaded: A-B")
    assert "What stays violated:\n  line A-B stays" in out
    assert "charger dims 18.00 kW for line A-B" in out


def test_a_site_with_nothing_to_move_is_not_called_calm(command):
    assert "No device need move" in command("solve", two_buses(MAINS, PV)).out
    assert "finds none that can help" in command("solve", two_buses(MAINS, load_kw=90)).out


def test_a_dark_site_says_why_and_has_no_cost(command):
    for words in (["solve"], ["simulate", "--duration", 1]):
        out = command(*words, DARK).out
        assert "Why it is dark: too much load" in out
        assert costs_in(out) == []
    assert solve(DARK).assessment.verdicts == ["dark buses"]


def test_a_long_list_keeps_the_worst(command):
    names = [f"B{i}" for i in range(14)]
    star = {
        "format": 2,
        "voltage_kv": 0.4,
        "buses": [{"id": "A"}, *({"id": name, "load_kw": 75 + i % 9} for i, name in enumerate(names))],
        "lines": [LINE | {"to": name} for name in names],
        "devices": [MAINS, *(CHARGER | {"id": f"at-{name}", "bus": name} for name in names)],
    }
    out = command("solve", build_grid(star)).out
    assert "What stays violated:\n  line A-B8 stays" in out
    assert out.count(" stays at ") == 10
    assert out.count("  and 4 more.") == 2


def test_no_convergence_is_loud_and_fails(command, failing_solver):
    done = command("solve", farm())
    assert done.status == 1
    assert done.out.splitlines()[1].startswith("THE SOLVER DID NOT CONVERGE")
    assert "\nWhere the solver stopped:\n" in done.out
    assert done.out.splitlines()[0].endswith("where the solver stopped.")
    done = command("solve", farm(), "--json")
    assert (done.status, json.loads(done.out)["converged"]) == (1, False)
    assert "did not converge" in done.err


def test_a_run_is_not_compared_with_a_failed_solve(command, failing_solver):
    out = command("simulate", farm(), "--controller", "none", "--duration", 1).out
    assert "DID NOT CONVERGE" in out
    assert costs_in(out) == ["Cost"]


def test_a_settled_run_has_the_cost_of_the_optimum(command):
    cost = f"{solve(farm()).cost_per_h:.2f} weighted kW moved"
    out = command("simulate", farm(), "--duration", 3).out
    assert f"Cost: {cost}" in out
    assert f"Cost there: {cost}" in out
    assert costs_in(out) == ["Cost", "Cost there"]
    assert "Every device ends within 0.01 kVA" in out
    assert "line street-board binds" in out


@pytest.mark.parametrize(("controller", "duration_s"), [("none", 1), ("newton", 0.01)])
def test_a_cheap_run_outside_its_limits_does_not_look_optimal(command, controller, duration_s):
    out = command("simulate", farm(), "--controller", controller, "--duration", duration_s).out
    assert "THE RUN ENDS OUTSIDE LIMITS THAT THE OPTIMUM KEEPS" in out
    assert "Furthest from that optimum" in out


def test_a_run_with_a_worse_overload_says_so(command):
    out = command("simulate", HOPELESS, "--controller", "none", "--duration", 1).out
    assert "ABOVE THE OPTIMUM'S, so the costs do not compare" in out

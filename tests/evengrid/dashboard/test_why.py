"""What a site's "Why" panel is sent, and that solving for it holds nothing up."""

import threading
from dataclasses import replace

import pytest
from pytest import approx

from evengrid.dashboard import live as live_module
from evengrid.dashboard import optima, recorded
from evengrid.dashboard.live import LiveGrid
from evengrid.dashboard.reasons import MOST_MOVES, MOST_REASONS, explanation_of
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid.solving.optimum import optimum_at, solve_site
from evengrid_broker.client.endpoint import Endpoint
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.building import build_grid
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import calm_farm, farm, town
from tests.evengrid.dashboard.support import report, report_solved
from tests.harness import example


@pytest.fixture
def live(monkeypatch):
    monkeypatch.setattr(live_module, "SOLVING_SHARE", float("inf"))
    return LiveGrid(farm(), Endpoint("127.0.0.1", 0))


@pytest.fixture
def gate(monkeypatch):
    """Solves wait while it is clear."""
    gate = threading.Event()
    gate.set()

    def solve(site, plant):
        assert gate.wait(10)
        return optimum_at(site, plant)

    monkeypatch.setattr(optima, "optimum_at", solve)
    yield gate
    gate.set()


def why_now(live):
    return live.news(1, 0, 0, None)["why"]


async def why_at_the_end(site, duration_s):
    shown = recorded.RecordedRun(simulate_run(new_run(site, duration_s=duration_s)))
    await shown.solve(-1)
    assert shown.optima.wait(60)
    return shown.frame(-1)["why"]


async def test_each_limit_is_listed_with_the_devices_that_yield_for_it():
    why = await why_at_the_end(farm("newton"), 2)
    assert (why.standing, why.now.cost_per_h) == ("at the optimum", approx(why.optimum.cost_per_h, rel=1e-3))
    line, voltage = why.account.reasons
    assert line.text == "line street-board binds at a loading of 1.0000"
    assert voltage.text == "the voltage at shed binds at 1.1000 pu"
    shared = {move.device: move.is_shared for move in line.moves}
    assert shared == {"battery": True, "shed-roof": True, "barn-roof": False}
    assert voltage.moves[1].text == "curtails 4.61 kW and absorbs 17.00 kvar"


async def test_a_site_that_is_cheaper_by_breaking_limits_is_worse():
    why = await why_at_the_end(farm("none"), 0.1)
    assert (why.standing, why.shortfalls) == ("worse", ["overload", "voltage"])
    assert why.now.cost_per_h == 0 < why.optimum.cost_per_h


async def test_other_moves_at_no_cost_are_as_good_but_not_the_optimum():
    why = await why_at_the_end(calm_farm(law="volt-var"), 3)
    assert (why.standing, why.account.reasons) == ("as good", [])


@pytest.mark.slow
async def test_an_island_s_devices_yield_for_its_balance():
    why = await why_at_the_end(example("island", law="newton"), 4)
    assert why.standing == "at the optimum"
    assert [each.text for each in why.account.reasons] == ["for the island's balance"]


async def test_a_dark_site_has_no_figures_and_stays_violated():
    why = await why_at_the_end(farm(events=[{"at_s": 0, "device": "mains", "online": False}]), 0.1)
    assert (why.now.cost_per_h, why.optimum.loading) == (None, None)
    assert [each.grade for each in why.account.reasons] == ["violated"]


def test_what_stays_violated_comes_first_even_if_the_solver_does_not_name_it():
    best = solve_site(farm(street={"voltage_band_pu": [0.9, 1.02]}, house={"load_kw": 45}))
    assert "street" not in [each.limit.name for each in best.bindings]
    line, voltage, *others = explanation_of(best).reasons
    assert line.text.startswith("line board-house stays at")
    assert voltage.text.startswith("the voltage at street stays at 1.0300 pu, ABOVE")
    assert (line.grade, voltage.grade) == ("violated", "violated")
    assert {each.grade for each in others} == {"binding"}


def test_a_long_account_is_cut_and_counts_what_it_leaves_out():
    assert max(len(each.moves) for each in explanation_of(solve_site(town())).reasons) == MOST_MOVES
    data = grid_data(town(devices=1))
    best = solve_site(build_grid(data | {"voltage_band_pu": [1.05, 1.1]}))
    account = explanation_of(best)
    assert len(account.reasons) == MOST_REASONS
    assert account.more_violated == len(best.out_of_band) - MOST_REASONS > 0


def test_a_live_site_is_shown_while_its_solve_lasts_and_an_old_optimum_is_dated(live, gate):
    plant = Plant(farm(), play=False)
    plant.start()
    gate.clear()
    report(live, plant)
    assert (why_now(live).standing, live.moment.worst.loading) == ("solving", approx(1.22, abs=1e-3))
    gate.set()
    assert live.optima.wait(60)
    plant.advance(1)
    report(live, plant)
    assert (why_now(live).standing, why_now(live).earlier_s) == ("worse", None)

    gate.clear()
    plant.perform(Event(at_s=0, device="barn-roof", available_kw=10))
    plant.advance(2)
    report(live, plant)
    assert why_now(live).earlier_s == approx(1)
    assert why_now(live).now.loading < 1


def crash(site, plant):
    raise FloatingPointError


@pytest.mark.parametrize("solve", [crash, lambda *given: replace(optimum_at(*given), converged=False)])
def test_a_failed_solve_takes_the_older_optimum_away(live, monkeypatch, solve):
    report_solved(live, plant := Plant(farm(), play=False))
    monkeypatch.setattr(optima, "optimum_at", solve)
    plant.perform(Event(at_s=0, bus="house", load_kw=5))
    report_solved(live, plant)
    assert (why_now(live).standing, why_now(live).account, live.moment.optimum) == ("unsolved", None, None)


async def test_a_recording_opens_and_moves_without_waiting_for_solves(monkeypatch, gate):
    run = simulate_run(new_run(farm(events=[{"at_s": 0.1, "bus": "house", "load_kw": 9}]), duration_s=0.2))
    monkeypatch.setattr(recorded, "SITE_SOLVING_S", 0)
    shown = recorded.RecordedRun(run)
    assert {each.optimum for each in shown.description()["recording"]["samples"]} == {None}
    await shown.solve(0)
    assert shown.optima.wait(60)
    gate.clear()
    await shown.solve(-1)
    assert [shown.frame(index)["why"].standing for index in (0, -1)] == ["worse", "solving"]
    assert shown.frame(-1)["moment"].optimum is None

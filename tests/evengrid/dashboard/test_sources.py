"""What the dashboard makes of a live grid's messages and of a recording, without a broker."""

import pytest

from evengrid.dashboard import live as live_module
from evengrid.dashboard import recorded
from evengrid.dashboard.live import KEEP_S, LiveGrid, SampleHistory
from evengrid.dashboard.metrics import GridMetrics
from evengrid.dashboard.payloads import Sample
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid_broker.client.endpoint import Endpoint
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.support import report, works
from tests.harness import example


@pytest.fixture
def live(monkeypatch):
    monkeypatch.setattr(live_module, "STALE_S", float("inf"))
    monkeypatch.setattr(live_module, "SOLVING_SHARE", float("inf"))
    live = LiveGrid(works(), Endpoint("127.0.0.1", 0))
    live.operator.link.connected.set()
    return live


def sample(t_s, worst):
    return Sample(t_s=t_s, worst=worst)


def test_history_is_sparse_at_rest_and_keeps_a_step_sharp():
    history = SampleHistory()
    for tick in range(26):
        history.take(sample(tick / 10, 0.5 if tick < 25 else 0.9))
    assert [each.t_s for each in history.after(0)] == [0, 1, 2, 2.4, 2.5]
    assert [each.t_s for each in history.after(4)] == [2.5]
    assert history.after(99) == []
    history.take(sample(KEEP_S + 2.45, 0.1))
    assert [each.worst for each in history.after(0)] == [0.9, 0.1]


def test_the_optimum_is_solved_again_only_when_the_problem_changes(live):
    report(live, plant := Plant(works()))
    first = live.moment.optimum
    report(live, plant)
    assert live.moment.optimum is first
    plant.perform(Event(at_s=0, bus="Küche 2", load_kw=4800))
    report(live, plant)
    assert (first.loading, live.moment.optimum.loading) == pytest.approx((0.5, 0.7))


def test_a_dark_grid_has_no_loading_frequency_or_optimum(live):
    plant = Plant(grid := works())
    for bus in grid.suppliers:
        plant.perform(Event(at_s=0, bus=bus, online=False))
    report(live, plant)
    assert (live.moment.worst, live.moment.frequency_hz, live.moment.optimum) == (None, None, None)


def test_a_restarted_plant_starts_the_charts_over(live):
    report(live, plant := Plant(works()))
    assert live.news(1, 1, 0, None)["samples"] == []
    report(live, plant, run=2)
    news = live.news(1, 1, 0, None)
    assert len(news["samples"]) == 1
    assert "restarted" in news["entries"][0].text


def test_another_grid_of_the_same_name_is_not_shown(live):
    assert live.stale_reason == "no plant"
    report(live, Plant(example()))
    assert (live.stale_reason, live.moment) == ("another grid", None)


def test_stale_figures_leave_the_metrics(live, monkeypatch):
    report(live, Plant(works()))
    assert "evengrid_worst_loading" in {family.name for family in GridMetrics(live).collect()}
    monkeypatch.setattr(live_module, "STALE_S", -1)
    assert live.stale_reason == "plant silent"
    assert "evengrid_worst_loading" not in {family.name for family in GridMetrics(live).collect()}


def test_a_long_recording_is_thinned_without_losing_its_peak(monkeypatch):
    events = [
        {"at_s": 0.5, "bus": "Küche 2", "load_kw": 6000},
        {"at_s": 0.56, "bus": "Küche 2", "load_kw": 4000},
    ]
    run = simulate_run(new_run(works(scenario={"duration_s": 2, "events": events})))
    whole = recorded.RecordedRun(run).description()["recording"]["samples"]
    monkeypatch.setattr(recorded, "MOST_SAMPLES", 10)
    thinned = recorded.RecordedRun(run).description()["recording"]["samples"]
    assert (len(whole), len(thinned)) == (101, 10)
    assert max(each.worst for each in thinned) == max(each.worst for each in whole) > 0.8

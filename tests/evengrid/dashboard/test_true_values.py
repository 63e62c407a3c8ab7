"""What the plant and the recorders keep, so that the page can show a run's worst moments and true values."""

import re

import pytest
from pytest import approx

import evengrid
from evengrid.dashboard.recorded import RecordedRun
from evengrid.live.recorder import LiveRecorder
from evengrid.runs.recording import write_run
from evengrid.runs.run import Run, RunFacts
from evengrid_grid.assess import assess
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import calm_farm, farm
from tests.evengrid.dashboard.support import works
from tests.harness import live_grid

EVENING = [
    {"at_s": 0, "device": "barn-roof", "available_kw": 5},
    {"at_s": 0, "device": "shed-roof", "available_kw": 3},
    {"at_s": 0, "device": "chargers", "demand_kw": 66},
    {"at_s": 0, "bus": "dairy", "load_kw": 26},
]


def brief_peak(build, bus, low_kw, high_kw):
    events = [{"at_s": 0.3, "bus": bus, "load_kw": high_kw}, {"at_s": 0.6, "bus": bus, "load_kw": low_kw}]
    return calm_farm(events=events) if build is calm_farm else works(scenario={"events": events})


@pytest.mark.parametrize("case", [(calm_farm, "house", 4, 40), (works, "Küche 2", 4000, 9000)])
def test_the_state_of_a_peak_between_two_frames_is_recorded(case, tmp_path):
    write_run(evengrid.simulate(brief_peak(*case), "none", duration_s=1, sample_s=1), tmp_path)
    run = evengrid.read_run(tmp_path)
    assert len(run.frames) == 2
    (state,) = [each for each in run.facts.worst_states if each.t_s == run.highest.t_s]
    assert assess(run.network, state).highest.loading == approx(run.highest.loading)
    assert run.highest.loading > 1 > run.frame_totals.peak.loading


def test_a_replay_starts_a_peak_of_its_own_and_keeps_the_plant_s():
    plant = Plant(calm_farm())
    plant.start()
    plant.perform(Event(at_s=0, bus="house", load_kw=40))
    plant.advance(1)
    plant.replay()
    assert plant.summary().peak_since_replay.loading < 0.5
    plant.advance(2)
    plant.perform(Event(at_s=0, bus="house", load_kw=30))
    summary = plant.summary()
    assert summary.peak.loading > 1 > summary.peak_since_replay.loading == summary.max_loading
    assert summary.peak_since_replay.t_s == 2


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"device": "barn-roof", "available_kw": 700}, "available 70 -> 700 kW (limited to 75 kW)"),
        ({"device": "barn-roof", "available_kw": 75}, "available 70 -> 75 kW"),
        ({"device": "battery", "schedule_kw": -40}, "schedule 0 -> -40 kW (limited to -15 kW)"),
        ({"device": "battery", "max_kw": 10}, "max 15 -> 10 kW"),
        ({"device": "battery", "soc": 0.8}, "charge 50 -> 80%"),
        ({"device": "chargers", "demand_kw": 90}, "demand 0 -> 90 kW (limited to 66 kW)"),
    ],
)
def test_a_change_is_confirmed_as_it_is_applied(change, text):
    assert Plant(farm(chargers={"rated_kw": 66})).perform(Event(at_s=0, **change)).endswith(f": {text}")


def test_a_recording_keeps_the_demand_of_a_load_that_catches_up(tmp_path):
    events = [{"at_s": 0.5, "device": "chargers", "deferred_kwh": 5}]
    site = farm(events=events, chargers={"rated_kw": 66, "demand_kw": 11})
    write_run(evengrid.simulate(site, duration_s=1, sample_s=1), tmp_path)
    reading = evengrid.read_run(tmp_path).frames[-1].plant.devices[-1]
    assert (reading.wish_kw, reading.demand_kw) == (-66, 11)


def test_a_load_without_a_size_in_its_file_can_be_at_the_optimum():
    recorded = RecordedRun(evengrid.simulate(farm("newton", events=EVENING), duration_s=1, sample_s=1))
    recorded.optima.ask(recorded.frames[-1].plant)
    assert recorded.optima.wait(60)
    why = recorded.frame(-1)["why"]
    assert "chargers" in [move.device for move in why.account.reasons[0].moves]
    assert why.standing == "at the optimum"


def test_a_comparison_gives_a_spike_by_the_clock_of_its_total():
    data = grid_data(brief_peak(calm_farm, "house", 4, 40))
    data["scenario"] |= {"speed_up": 360, "duration_s": 1}
    data["scenario"]["events"][1]["at_s"] = 0.4
    comparison = evengrid.compare(evengrid.build_grid(data), "none", sample_s=1)
    assert re.search(r"Time overloaded +36 s\n +longest on end +spike, 36 s\n", str(comparison))


@pytest.mark.slow
async def test_a_live_recording_has_the_state_of_a_peak_between_two_reports():
    events = [{"at_s": 0.31, "bus": "house", "load_kw": 40}, {"at_s": 0.3101, "bus": "house", "load_kw": 4}]
    run = Run(grid := calm_farm(events=events), RunFacts(mode="live", controller="none"))
    async with live_grid(grid, agents_per_process=7) as live:
        LiveRecorder(run, live.operator, lambda run: None)
        await live.operator.command(["scenario"], {"replay": True})
        await live.operator.until(lambda: run.facts.peak and run.facts.peak.loading > 1, 60)
    (state,) = [each for each in run.facts.worst_states if each.t_s == run.highest.t_s]
    assert max(state.ac.loadings) == approx(run.highest.loading)

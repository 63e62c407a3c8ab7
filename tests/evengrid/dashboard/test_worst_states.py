"""What the plant and the recorders keep, so that the page can show a run's worst moments and true values."""

import pytest
from pytest import approx

import evengrid
from evengrid.runs.recording import write_run
from evengrid_grid.assess import assess
from evengrid_grid.schema.scenario import Event
from evengrid_plant.core import Plant
from tests.evengrid.dashboard.sites import calm_farm, farm
from tests.evengrid.dashboard.support import works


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

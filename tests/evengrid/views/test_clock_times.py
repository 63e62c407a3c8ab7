import csv
import json
import re
from dataclasses import replace

import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.runs.clock import Clock, span_text
from evengrid.runs.run import Command
from evengrid.simulation.simulating import new_run, simulate_run
from evengrid.views.figures.scenes import run_scene
from evengrid.views.text.live import now_text
from evengrid_plant.core import Plant
from tests.evengrid.views.days import HOURS, morning
from tests.evengrid.views.test_compare import row

both_formats = pytest.mark.parametrize("file_format", [1, 2])


@both_formats
def test_two_hours_of_overload_read_as_two_hours(file_format, tmp_path, capsys):
    path = morning(tmp_path, file_format, [f"21.06.2024 {time}" for time in HOURS])
    assert main(["simulate", str(path), "--out", str(tmp_path / "run")]) == 0
    text = capsys.readouterr().out
    assert "5 h from 2024-06-21 06:00, played in 5 s" in text
    assert "overloaded for 2 h" in text.lower()
    assert set(re.findall(r"(?i)overloaded for (\S+ \w+)", text)) - {"0 s"} == {"2 h"}

    assert main(["simulate", str(tmp_path / "run"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["clock"] == {"start": "2024-06-21 06:00", "speed_up": 3600}
    assert result["max_at_s"] == approx(2, abs=0.03)
    assert result["max_at_clock_time"].startswith("2024-06-21T08:0")
    hours = result["ac"]["overloaded_h"] if file_format == 2 else result["uncontrollable_overloaded_h"]
    assert hours == approx(2, abs=0.01)
    with (tmp_path / "run" / "series.csv").open() as file:
        assert {each["t_s"]: each["clock_time"] for each in csv.DictReader(file)}[
            "2.5"
        ] == "2024-06-21T08:30:00"


@both_formats
def test_the_table_and_the_figures_show_clock_times(file_format, tmp_path):
    comparison = evengrid.compare(morning(tmp_path, file_format), "none", sample_s=0.1)
    run = comparison.runs["none"]
    if file_format == 2:
        assert row(comparison, "Time overloaded") == ["2 h"]
    else:
        assert row(comparison, "Loading before 10:00")
    steady = comparison.as_json()["controllers"]["none"]["steady"]
    assert [(each["from_clock_time"], each["clock_time"]) for each in steady][1] == ("08:00:00", "10:00:00")
    for subject in (comparison, run):
        bottom = evengrid.plot(subject).axes[-1]
        labels = [label.get_text() for label in bottom.get_xticklabels()]
        assert dict(zip(labels, bottom.get_xticks(), strict=True))["08:00"] == approx(2)
    assert run_scene(run, 2.5).title.endswith("at 08:30")


@pytest.mark.slow
def test_the_drawing_can_be_asked_for_by_clock_time(tmp_path, capsys):
    path = str(morning(tmp_path, 2))
    words = ["compare", path, "--controllers", "none", "--out", str(tmp_path), "--format", "svg", "--at"]
    assert main([*words, "8:30"]) == 0
    assert "at 08:30" in (tmp_path / "grid-none.svg").read_text()
    assert main([*words, "12:00"]) == 2
    assert "--at 12:00 is after the end of the run, which lasts 5 h from 06:00" in capsys.readouterr().err


@both_formats
@pytest.mark.parametrize(
    ("times", "entry", "start"),
    [
        (["11:30 PM", "12:30 AM"], {}, "23:30"),
        (["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00"], {}, "2024-03-31 01:00+01:00"),
        (["2024-06-21 06:00:30Z", "2024-06-21 07:00Z"], {}, "2024-06-21 06:00:30+00:00"),
        (["01/02/2024 06:00", "01/02/2024 07:00"], {}, "06:00"),
        (["01/02/2024 06:00", "01/02/2024 07:00"], {"date_order": "mdy"}, "2024-01-02 06:00"),
        (["12/06/2024", "13/06/2024"], {}, "2024-06-12 00:00"),
        ([1718949600, 1718953200], {}, "2024-06-21 06:00+00:00"),
        ([0, 3600], {}, None),
    ],
)
def test_a_profile_sets_the_start_and_a_written_grid_keeps_it(file_format, times, entry, start, tmp_path):
    grid = evengrid.read_grid(morning(tmp_path, file_format, times, **entry))
    assert (grid.scenario.start, grid.scenario.speed_up) == (start, 3600)
    evengrid.write_grid(grid, tmp_path / "again.yaml")
    assert evengrid.read_grid(tmp_path / "again.yaml").scenario == grid.scenario


def test_a_stated_start_wins_and_a_bad_one_is_refused(tmp_path):
    assert evengrid.read_grid(morning(tmp_path, 1, scenario={"start": "7:05"})).scenario.start == "07:05"
    with pytest.raises(evengrid.GridError, match=r"scenario.start.*such as 06:00"):
        evengrid.read_grid(morning(tmp_path, 1, scenario={"start": "noon"}))


def test_the_clock_runs_only_once_the_scenario_is_played_and_starts_over_with_it(tmp_path):
    grid = evengrid.read_grid(morning(tmp_path, 1))
    replays = [Command(t_s=t_s, topic="scenario", payload='{"replay": true}') for t_s in (1, 3)]
    run = simulate_run(new_run(grid, play_scenario=False, commands=replays, duration_s=4, sample_s=0.5))
    assert [run.clock.moment(t_s) for t_s in (0.5, 2.5, 3.5)] == ["0.50 s", "07:30", "06:30"]

    plant = Plant(grid, play=False)
    plant.start()
    plant.advance(1)
    assert now_text(plant.summary()) == "t = 1.0 s"
    plant.replay()
    plant.advance(2.25)
    assert now_text(plant.summary()) == "07:15 (t = 2.2 s)"


def test_moments_pass_midnight_and_spans_are_never_rounded_away():
    clock = Clock(start="22:00", speed_up=3600)
    assert (clock.moment(3.5), clock.stamp(3.5), clock.t_s_at("01:30")) == ("day 2 01:30", "25:30:00", 3.5)
    assert [tick.label for tick in clock.ticks(6, most=3)] == ["22:00", "00:00\nday 2", "02:00", "04:00"]
    assert replace(clock, start="2024-12-31 22:00").moment(3.5) == "2025-01-01 01:30"
    assert replace(clock, start=None).moment(3.5) == "3 h 30 min"
    spans = [span_text(span_s) for span_s in (0, 0.001, 0.02, 59.999, 90, 3599, 9000)]
    assert spans == ["0 s", "an instant", "0.02 s", "1 min", "1 min 30 s", "1 h", "2 h 30 min"]

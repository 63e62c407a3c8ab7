"""`evengrid study` and its files, progress and Ctrl-C, and the page that takes a newcomer there."""

import csv
import json
import re
import shlex
import sys
from pathlib import Path

import pytest

import evengrid
from evengrid.cli import progress
from evengrid.cli.main import main
from evengrid.simulation.world import World
from evengrid.studying import stepping, timetable
from tests.evengrid.studying.support import stiff_site

PAGE = Path(__file__).parents[3] / "docs" / "own-site.md"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interrupted_at(monkeypatch, owner, name, call):
    whole = getattr(owner, name)
    calls = []

    def cut(*given, **named):
        calls.append(name)
        if len(calls) == call:
            raise KeyboardInterrupt
        return whole(*given, **named)

    monkeypatch.setattr(owner, name, cut)


@pytest.mark.slow
def test_the_newcomer_s_page_does_what_it_says(capsys):
    text = PAGE.read_text(encoding="utf-8")
    for name, content in re.findall(r"as `([\w.]+)`[^`]*?\n```(?:yaml|csv)\n(.*?)```", text, re.DOTALL):
        Path(name).write_text(content, encoding="utf-8")
    blocks = re.findall(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL)
    assert len(blocks) >= 4
    for commands, shown in blocks:
        for command in commands.splitlines():
            assert main(shlex.split(command, comments=True)[1:]) == 0
        printed = [line.split() for line in capsys.readouterr().out.splitlines()]
        assert [line for line in shown.splitlines() if line.split() not in printed] == []
    assert "How much more fits" in Path("report.html").read_text(encoding="utf-8")


def test_json_and_csv_tell_the_same(capsys):
    assert main(shlex.split("study farm --controller none,newton --json --csv series.csv --detail")) == 0
    data = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    rows = list(csv.DictReader(Path("series.csv").read_text().splitlines()))
    assert (data["complete"], list(data["controllers"]), len(rows)) == (True, ["none", "newton"], 192)
    for name, totals in data["controllers"].items():
        own = [row for row in rows if row["controller"] == name]
        for column, total_kwh in (
            ("curtailed_kw", totals["curtailed_kwh"]),
            ("deferred_kw", totals["deferred_kwh"]),
            ("losses_kw", totals["losses_kwh"]),
            ("p_kw:shed-roof", totals["devices"]["shed-roof"]["delivered_kwh"]),
        ):
            assert sum(float(row["hours"]) * float(row[column]) for row in own) == pytest.approx(total_kwh)
    worst = max(rows, key=lambda row: float(row["max_loading"]))
    assert (worst["time"], worst["max_line"]) == (data["controllers"]["none"]["max_at"], "street-board")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("study cigre-microgrid", "this is the paper's model"),
        ("study still.yaml", "has no profiles to step through"),
        ("study farm --csv mine.csv", "mine.csv: is there already, and is no study's output"),
        ("study farm --html nowhere/report.html", "there is no folder nowhere"),
        ("study farm --html out --csv out", "give each a file of its own"),
        ("study farm --max-curtailment 5%", "goes with --hosting"),
        ("solve farm --at 25h", "outside the scenario, which runs from 00:00 to day 2 00:00"),
        ("solve farm --at 20:00 --fallback", "no --at"),
        ("solve still.yaml --at 20:00", "--at needs profiles or events"),
        ("simulate --duration 1e12", "would not end in reasonable time"),
        ("simulate --sample 1e-9", "would not fit in memory"),
        ("simulate --sample 1e-9 --out run", "would not fit in memory"),
        ("compare --duration 1e12", "would not end in reasonable time"),
    ],
)
def test_what_cannot_be_done_is_refused_with_nothing_lost(words, cause, capsys):
    Path("mine.csv").write_text("time,house\n")
    evengrid.write_grid(stiff_site(profiles=[]), "still.yaml")
    assert main(words.split()) == 2
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["mine.csv", "still.yaml"]
    assert Path("mine.csv").read_text() == "time,house\n"


def test_a_share_of_three_is_not_taken_for_three_percent(capsys):
    with pytest.raises(SystemExit):
        main(shlex.split("study farm --hosting pv --max-curtailment 3"))
    assert "such as 3% or 0.03, not '3'" in capsys.readouterr().err


def test_solve_takes_a_moment_of_the_paper_s_model_too(capsys):
    assert main(shlex.split("solve --at 8 --json")) == 0
    data = json.loads(capsys.readouterr().out)
    assert (data["t_s"], data["worst_loading"]) == (8, pytest.approx(0.828947, abs=1e-6))


def test_ctrl_c_keeps_the_steps_that_every_controller_has_done(monkeypatch, capsys):
    monkeypatch.setattr(timetable, "MOST_STEPS", 48)
    interrupted_at(monkeypatch, stepping.Stepper, "through", call=7)
    assert main(shlex.split("study farm --hosting pv --csv series.csv")) == 130
    printed = capsys.readouterr().out
    assert printed.startswith("farm: 00:00 to 12:00, 12 h in 48 steps. INTERRUPTED")
    assert printed.count("not done") == 8
    assert len(Path("series.csv").read_text().splitlines()) == 1 + 4 * 48


def test_ctrl_c_keeps_what_simulate_has_done(monkeypatch, capsys):
    interrupted_at(monkeypatch, World, "run_until", call=900)
    assert main(shlex.split("simulate --controller none --json")) == 130
    data = json.loads(capsys.readouterr().out)
    assert (data["complete"], data["max_loading"]) == (False, pytest.approx(1.106, abs=1e-3))


@pytest.mark.parametrize("words", ["study farm --controller none --step 10s", "simulate stall --sample 1000"])
@pytest.mark.parametrize("is_terminal", [True, False])
def test_slow_work_shows_the_time_left(words, is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "SHOW_AFTER_S", 0)
    monkeypatch.setattr(progress, "FIRST_LINE_AFTER_S", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert main([*words.split(), "--json"]) == 0
    printed = capsys.readouterr()
    assert re.search(r"\d+%.* about \d+ s left", printed.err)
    assert ("\x1b[" in printed.err) == is_terminal
    assert json.loads(printed.out)["complete"]

"""Files of every released format open whole. The samples are never edited."""

import csv
import shutil
from pathlib import Path

from pytest import approx

from evengrid import read_grid, read_run, solve

FORMATS = Path(__file__).with_name("formats")


def test_a_grid_of_format_1_opens():
    grid = read_grid(FORMATS / "grid-1.yaml")
    assert [bus.id for bus in grid.buses] == ["01", "Küche 2", "NO"]
    assert (len(grid.scenario.events), grid.relay.pickup, grid.lines[2].closed) == (3, 1.2, False)
    assert solve(grid).worst_loading == approx(0.6)


def test_a_run_of_format_1_opens():
    run = read_run(FORMATS / "run-1")
    with (FORMATS / "run-1" / "series.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert run.grid == read_grid(FORMATS / "grid-1.yaml")
    assert (len(run.frames), len(run.notices)) == (4, 3)
    assert run.final.worst_loading == approx(float(rows[-1]["worst_loading"]))


def test_the_commands_of_a_run_of_format_1_open(tmp_path):
    folder = shutil.copytree(FORMATS / "run-1", tmp_path / "run")
    shutil.copy(FORMATS / "commands-1.csv", folder / "commands.csv")
    assert [(each.t_s, each.topic, each.payload) for each in read_run(folder).commands] == [
        (0.5, "load/Küche 2", '{"load_kw": 19.5}')
    ]


def test_a_site_of_format_2_opens():
    site = read_grid(FORMATS / "site-2.yaml")
    assert [bus.id for bus in site.buses] == ["street", "01", "Küche 2", "NO"]
    assert [each.kind for each in site.devices] == ["grid", "pv", "battery", "generator", "load"]
    assert len(site.scenario.events) == 2
    assert solve(site).uncontrolled.max_loading == approx(1.2514, abs=1e-4)


def test_a_run_of_format_2_opens():
    run = read_run(FORMATS / "run-2")
    with (FORMATS / "run-2" / "series.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert run.grid == read_grid(FORMATS / "site-2.yaml")
    assert (len(run.frames), len(run.notices)) == (4, 2)
    assert (run.highest.line, run.highest.t_s) == ("01-NO", 0.1)
    assert run.final.max_loading == approx(float(rows[-1]["max_loading"]))

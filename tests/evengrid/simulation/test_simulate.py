"""`evengrid simulate` and its recordings."""

import json
import signal
import subprocess

import pytest
from pytest import approx

from evengrid.runs.recording import read_run, write_run
from evengrid.runs.run import Command
from evengrid_grid.errors import GridError
from tests.harness import EVENGRID, evengrid, eventually

pytestmark = pytest.mark.slow

NOISY = ["--loss", 0.2, "--jitter-ms", 1, "--duplication", 0.1, "--reordering", 0.1, "--meter-noise-kw", 0.05]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "first"
    result = evengrid("simulate", "stall", "--duration", 2, "--seed", 7, *NOISY, "--out", folder, "--json")
    return folder, json.loads(result.stdout)


def test_the_json_shows_the_gap_and_has_the_keys_of_solve():
    result = json.loads(evengrid("simulate", "stall", "--json").stdout)
    assert (result["final"]["worst_loading"], result["optimum_loading"], result["gap"]) == approx(
        (0.6, 0.45, 0.15)
    )
    assert (result["peak_loading"], result["overloaded_s"]) == approx((0.75, 0))
    assert result["messages"] > 0
    assert result["final"].keys() == json.loads(evengrid("solve", "stall", "--json").stdout).keys()


def test_a_recorded_run_repeats_to_the_byte_and_the_seed_matters(recorded, tmp_path):
    folder, _ = recorded
    evengrid("simulate", folder, "--out", tmp_path / "same")
    evengrid("simulate", folder, "--out", tmp_path / "other", "--seed", 8)
    assert contents(tmp_path / "same") == contents(folder)
    assert contents(tmp_path / "other")["series.csv"] != contents(folder)["series.csv"]


def test_a_recorded_run_opens_whole(recorded, tmp_path):
    folder, printed = recorded
    run = read_run(folder)
    assert (len(run.frames), run.facts.seed, run.messages) == (101, 7, printed["messages"])
    assert run.final.setpoints_kw == approx(printed["final"]["setpoints_kw"])
    write_run(run, tmp_path / "copy")
    assert read_run(tmp_path / "copy") == run


def test_recorded_commands_are_played_again(recorded, tmp_path):
    run = read_run(recorded[0])
    run.commands = [
        Command(0.5, "load/E", '{"load_kw": 48}'),
        Command(0.61, "line/A/C", '{"closed": false}'),
        Command(0.7, "load/Z", "1"),
        Command(1.0, "scenario", '{"replay": true}'),
        Command(1.5, "supplier/D", '{"max_kw": 31}'),
    ]
    write_run(run, tmp_path / "live")
    assert evengrid("simulate", tmp_path / "live", "--out", tmp_path / "again").returncode == 0
    again = read_run(tmp_path / "again")
    assert again.commands == run.commands
    assert [each.t_s for each in again.notices if each.kind == "command"] == [0.5, 0.61, 1.0, 1.5]
    assert "a recorded command was refused: unknown bus 'Z'" in [each.text for each in again.notices]
    assert [again.frames[k].plant.loads_kw[4] for k in (24, 26, 51)] == [45, 48, 45]
    assert again.frames[-1].plant.max_kw[3] == 31
    assert not json.loads(evengrid("simulate", tmp_path / "live", "--no-scenario", "--json").stdout)["events"]

    commands = tmp_path / "live" / "commands.csv"
    commands.write_text(commands.read_text().replace("0.61,", "soon,"))
    result = evengrid("simulate", tmp_path / "live")
    assert (result.returncode, "commands.csv:3:" in result.stderr) == (2, True)


def test_a_recording_is_never_overwritten(recorded):
    folder, _ = recorded
    before = contents(folder)
    result = evengrid("simulate", "stall", "--out", folder)
    assert (result.returncode, contents(folder)) == (2, before)
    assert "new or empty folder" in result.stderr


def test_a_damaged_recording_names_the_cell(recorded, tmp_path):
    write_run(read_run(recorded[0]), tmp_path)
    series = tmp_path / "series.csv"
    series.write_text(series.read_text().replace("\n0.04,", "\nsoon,"))
    with pytest.raises(GridError, match=r"series\.csv:4: t_s: must be a finite number, not 'soon'"):
        read_run(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_an_interrupted_run_keeps_what_it_recorded(tmp_path, number):
    command = [*EVENGRID, "simulate", "--duration", "1e6", "--sample", "0.02", "--out", tmp_path]
    series = tmp_path / "series.csv"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            await eventually(lambda: series.exists() and series.stat().st_size > 3e4)
        finally:
            process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    run = read_run(tmp_path)
    assert len(run.frames) > 10
    assert not run.facts.complete


def test_lost_synchronism_does_not_read_as_a_good_result(tmp_path):
    (path := tmp_path / "grid.yaml").write_text(
        "buses: [{id: A, supplier: {p_kw: 0, min_kw: 0, max_kw: 2, droop_kw_per_hz: 2}}, {id: B}]\n"
        "lines: [{from: A, to: B, capacity_kw: 2, coupling_kw: 10}]\n"
        "scenario: {events: [{at_s: 1, bus: B, load_kw: 11}]}\n"
    )
    result = json.loads(evengrid("simulate", path, "--json").stdout)
    assert (result["lost_synchronism"], result["final"]["worst_loading"], result["dark"]) == (
        True,
        None,
        ["A", "B"],
    )
    assert "lost synchronism across A-B" in evengrid("simulate", path).stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--loss", "20"], "--loss: must be a share"), (["--controller", "exakt"], "did you mean 'exact'?")],
)
def test_a_bad_flag_is_named(flags, message):
    result = evengrid("simulate", *flags)
    assert result.returncode == 2
    assert message in result.stderr


def test_a_passing_overload_that_no_supplier_can_influence_is_reported(tmp_path):
    (path := tmp_path / "grid.yaml").write_text(
        "buses: [{id: A, supplier: {p_kw: 0, min_kw: 0, max_kw: 2, droop_kw_per_hz: 2}}, {id: B}]\n"
        "lines: [{from: A, to: B, capacity_kw: 2, coupling_kw: 100}]\n"
        "scenario: {events: [{at_s: 1, bus: B, load_kw: 5}, {at_s: 4, bus: B, load_kw: 1}]}\n"
    )
    assert "can influence: peak 2.500000, overloaded for 3.00 s" in evengrid("simulate", path).stdout


def test_an_optimum_beyond_a_coupling_is_warned_of_and_the_grid_restarts_on_its_schedule(tmp_path):
    (path := tmp_path / "grid.yaml").write_text(
        "buses:\n"
        "  - {id: A, supplier: {p_kw: 10, min_kw: 0, max_kw: 100, droop_kw_per_hz: 20}}\n"
        "  - {id: M, load_kw: 40}\n"
        "  - {id: C, supplier: {p_kw: 30, min_kw: 0, max_kw: 100, droop_kw_per_hz: 20}}\n"
        "lines:\n"
        "  - {from: A, to: M, capacity_kw: 100, coupling_kw: 15}\n"
        "  - {from: M, to: C, capacity_kw: 40, coupling_kw: 1000}\n"
    )
    assert "the optimum asks more of A-M than coupling_kw allows" in evengrid("solve", path).stdout
    result = evengrid("simulate", path, "--controller", "exact")
    assert "the optimum asks more of A-M" in result.stderr
    assert "synchronism is back" in result.stdout

import os

import pytest

import evengrid
from evengrid.configuring.settings import with_settings
from tests.importers.support import CASE, command, read, saved, solved


@pytest.mark.slow
def test_import_writes_the_grid_and_prints_each_assumption_once(cigre_mv, tmp_path, capsys):
    status, out, err = command(capsys, "import", cigre_mv, "-o", tmp_path / "grid.yaml")
    reading = read(cigre_mv)
    assert status == 0
    assert "44,742.15 kW of load" in out
    assert [line.split(": ", 2)[2] for line in err.splitlines()] == reading.notes
    assert read(tmp_path / "grid.yaml").grid == reading.grid


def test_notes_that_change_the_result_come_first_as_warnings(tmp_path, capsys):
    for flags in ([], ["--ac"]):
        _, out, err = command(capsys, "import", saved(tmp_path, "case.m", CASE), *flags)
        first, *others = err.splitlines()
        assert first.startswith("evengrid: warning: no rating for 1 line")
        assert others[-1].startswith("evengrid: note: ")
        assert out.splitlines()[1].startswith("# - WARNING: no rating")


def test_import_keeps_every_file_that_it_would_overwrite(tmp_path, capsys):
    case = saved(tmp_path, "case.m", CASE)
    out = tmp_path / "grid.yaml"
    for edit, backup in (("mine", "grid.yaml.bak"), ("mine again", "grid.yaml.bak2")):
        out.write_text(edit)
        assert f"is kept as {tmp_path / backup}\n" in command(capsys, "import", case, "-o", out)[2]
    assert "kept as" not in command(capsys, "import", case, "-o", out)[2]
    assert [path.read_text() for path in sorted(tmp_path.glob("*.bak*"))] == ["mine", "mine again"]
    assert len(read(out).grid.buses) == 3


def test_a_limit_in_percent_is_questioned_wherever_it_is_given(tmp_path, capsys):
    for words in (["solve"], ["simulate", "--duration", "0.1"]):
        status, _, err = command(capsys, *words, "stall", "--limit", "90")
        assert status == 0
        assert err.startswith("evengrid: warning: --limit 90 aims at 90 times a line's rating")
        assert "did you mean 0.9?" in err
    assert command(capsys, "solve", "stall", "--limit", "1.2")[2] == ""
    grid = with_settings(read("stall").grid, limit=90)
    evengrid.write_grid(grid, tmp_path / "grid.yaml")
    assert "warning: control.limit 90" in command(capsys, "solve", tmp_path / "grid.yaml")[2]
    with pytest.warns(evengrid.AssumptionWarning, match="did you mean 0.9"):
        evengrid.solve(grid)


def test_a_failed_import_leaves_the_output_alone(tmp_path, capsys):
    out = saved(tmp_path, "grid.yaml", "mine")
    bad = saved(tmp_path, "case.m", CASE + "oops")
    assert command(capsys, "import", bad, "-o", out)[0] == 2
    assert command(capsys, "import", out, "-o", out)[0] == 2
    assert out.read_text() == "mine"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case.m", "grid.yaml"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path, capsys):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), encoding="utf-8") as reader:
        assert command(capsys, "import", saved(tmp_path, "case.m", CASE), "-o", pipe)[0] == 0
        assert "law: exact" in reader.read()
    assert pipe.is_fifo()


def test_flags_rate_lines_and_add_suppliers(tmp_path, capsys):
    case = saved(tmp_path, "case.m", CASE)
    result = solved(capsys, case, "--rating", "100", "--rating", "1-2=400", "--supplier", "3=-50:250")
    assert result["setpoints_kw"] == pytest.approx({"1": 250, "3": 250})
    assert result["worst_loading"] == pytest.approx(250 / 400)

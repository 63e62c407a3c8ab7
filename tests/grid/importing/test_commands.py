import os

import pytest

from tests.grid.importing.support import CASE, command, read, saved, solved


def test_import_writes_the_grid_and_prints_each_assumption_once(cigre_mv, tmp_path, capsys):
    status, out, err = command(capsys, "import", cigre_mv, "-o", tmp_path / "grid.yaml")
    reading = read(cigre_mv)
    assert status == 0
    assert "44,742.15 kW of load" in out
    assert err.splitlines() == [f"evengrid: note: {note}" for note in reading.notes]
    assert read(tmp_path / "grid.yaml").grid == reading.grid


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

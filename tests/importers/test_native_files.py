import json
import subprocess
import sys

import pytest

from evengrid_grid.files.grid_file import grid_data, write_grid
from evengrid_grid.files.text import MAX_BYTES
from tests.importers.support import loads_kw, read, refusal, saved

GRID = """name: house
buses:
  - {id: 1, supplier: {p_kw: 5, min_kw: 0, max_kw: 50, droop_kw_per_hz: 20}}
  - {id: 01}
  - {id: NO}
  - {id: Küche 2, load_kw: 5}
lines:
  - &cable {from: 1, to: 01, capacity_kw: 30, coupling_kw: 900}
  - {<<: *cable, to: NO}
  - {<<: *cable, to: Küche 2}
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_ids_stay_what_was_typed_in_any_encoding(tmp_path, encoding):
    grid = read(saved(tmp_path, "grid.yaml", GRID, encoding)).grid
    assert list(loads_kw(grid)) == ["1", "01", "NO", "Küche 2"]
    text = json.dumps(grid_data(grid), ensure_ascii=False)
    assert read(saved(tmp_path, "grid.json", text, encoding)).grid == grid
    write_grid(grid, tmp_path / "again.yaml")
    assert read(tmp_path / "again.yaml").grid == grid


def test_limits_are_refused(tmp_path):
    with (tmp_path / "large.yaml").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "limit of 200 MiB" in refusal(tmp_path / "large.yaml")
    for name in ("deep.yaml", "deep.json"):
        for depth in (40, 100_000):
            text = '{"buses": ' + "[" * depth + "]" * depth + "}"
            assert "limit of 32 levels" in refusal(saved(tmp_path, name, text))
    rows = ["a0: &a0 [x, x]", *(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]" for i in range(60))]
    assert "aliases expand beyond" in refusal(saved(tmp_path, "aliases.yaml", "\n".join(rows)))


def test_an_archive_a_pickle_and_import_options_are_refused(tmp_path):
    assert "not a text file" in refusal(saved(tmp_path, "grid.zip", "PK\x03\x04"))
    assert "pandapower.to_json" in refusal(saved(tmp_path, "net.p", "x"))
    assert "this is a grid file" in refusal("cigre-microgrid", island=True)


def test_reading_loads_no_pandas(cigre_mv):
    script = (
        "import sys, evengrid_grid.files.text, evengrid_importers\n"
        "assert not {'pydantic', 'numpy'} & set(sys.modules)\n"
        "from evengrid_importers.sources import read_grid\n"
        "read_grid('cigre-microgrid'), read_grid(sys.argv[1])\n"
        "assert not {'pandas', 'pandapower'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, cigre_mv], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert "AssumptionWarning" in done.stderr


def test_a_grid_file_loads_only_the_front_door():
    script = (
        "import sys\n"
        "from evengrid_importers.sources import read_grid\n"
        "read_grid('cigre-microgrid')\n"
        "print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = {
        name.partition(".")[2] for name in done.stdout.split() if name.startswith("evengrid_importers.")
    }
    assert loaded == {"sources", "formats", "foreign", "options"}


def test_the_oldest_pandapower_layout_is_not_taken_for_a_grid_file(tmp_path):
    path = saved(tmp_path, "net.json", '{"bus": {}, "line": {}, "ext_grid": {}}')
    assert "net.json: this is the layout of pandapower 2.0 or older" in refusal(path)

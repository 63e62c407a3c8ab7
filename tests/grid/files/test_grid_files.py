"""Grid files: what is read, and what is refused with file, line and cause."""

import json
import math

import pytest
import yaml

from evengrid_grid.errors import GridError
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.names import slug
from evengrid_importers.sources import example_names, read_grid
from tests.harness import evengrid, example

GOOD = """\
format: 1
name: small
buses:
  - {id: A, supplier: {p_kw: 10, min_kw: 0, max_kw: 20, droop_kw_per_hz: 20}}
  - {id: B, load_kw: 20}
  - {id: C, supplier: {p_kw: 10, min_kw: 1, max_kw: 30, droop_kw_per_hz: 25}}
lines:
  - {from: A, to: B, capacity_kw: 15, coupling_kw: 400}
  - {from: B, to: C, capacity_kw: 25, coupling_kw: 500}
"""
END = "coupling_kw: 500}\n"

FAULTS = {
    "loop": (END, END + "  - {from: C, to: A, capacity_kw: 5, coupling_kw: 50}\n", 10, "loop: B - A - C - B"),
    "twin line": (END, END + "  - {from: C, to: B, capacity_kw: 5, coupling_kw: 50}\n", 10, "already joins"),
    "line to itself": ("to: C", "to: B", 9, "to itself"),
    "unknown bus": ("to: C", "to: c", 9, "unknown bus 'c'; did you mean 'C'?"),
    "repeated bus": ("id: C", "id: A", 6, "'A' is repeated"),
    "repeated key": ("load_kw: 20", "load_kw: 20, load_kw: 2", 5, "'load_kw' is repeated"),
    "misspelt key": ("capacity_kw: 25", "capcity_kw: 25", 9, "did you mean 'capacity_kw'?"),
    "misspelt inner key": ("min_kw: 1", "min_KW: 1", 6, "did you mean 'min_kw'?"),
    "missing key": (", coupling_kw: 500", "", 9, "coupling_kw: is missing"),
    "min above max": ("min_kw: 1,", "min_kw: 31,", 6, "min_kw (31) is above max_kw (30)"),
    "schedule outside limits": ("max_kw: 30", "max_kw: 3", 6, "p_kw (10) is outside"),
    "zero capacity": ("capacity_kw: 15", "capacity_kw: 0", 8, "greater than 0"),
    "negative capacity": ("capacity_kw: 15", "capacity_kw: -1", 8, "greater than 0"),
    "nan": ("load_kw: 20", "load_kw: .nan", 5, "finite number"),
    "nan band": ("name: small", "frequency_band_hz: nan", 2, "0 or more"),
    "infinite": ("load_kw: 20", "load_kw: 1e999", 5, "finite number"),
    "boolean": ("load_kw: 20", "load_kw: true", 5, "must be a number"),
    "slash in id": ("id: B", "id: a/b", 5, "unsafe in a topic"),
    "wildcard id": ("id: B", "id: '#'", 5, "unsafe in a topic"),
    "dollar in name": ("name: small", "name: $SYS", 2, "unsafe in a topic"),
    "newline in id": ("id: B", 'id: "a\\nb"', 5, "unsafe in a topic"),
    "unsupplied bus": ("lines:", "  - {id: D}\nlines:", 7, "no supplier is connected to D"),
    "beyond coupling": ("coupling_kw: 400", "coupling_kw: 9", 8, "must carry 10 kW"),
    "newer format": ("format: 1", "format: 3\nnovelty: 1", 1, "reads formats 1 and 2, not 3"),
    "unknown law": (END, END + "control: {law: 'os:system'}\n", 10, "must be 'consensus'"),
    "event on no bus": (
        END,
        END + "scenario:\n  events:\n    - {at_s: 1, bus: Z, load_kw: 1}\n",
        12,
        "unknown bus",
    ),
    "event on no supplier": (
        END,
        END + "scenario: {events: [{at_s: 1, bus: B, max_kw: 1}]}\n",
        10,
        "no supplier",
    ),
    "event crosses limits": (
        END,
        END + "scenario: {events: [{at_s: 1, bus: C, max_kw: 0}]}\n",
        10,
        "change both",
    ),
    "broken syntax": ("load_kw: 20}", "load_kw: [20}", 5, "not valid YAML"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_place(tmp_path, fault):
    old, new, line, cause = FAULTS[fault]
    assert old in GOOD
    (path := tmp_path / "grid.yaml").write_text(GOOD.replace(old, new, 1))
    with pytest.raises(GridError) as refusal:
        read_grid(path)
    assert str(refusal.value).startswith(f"{path}:{line}: ")
    assert cause in str(refusal.value)


def test_a_grid_needs_a_supplier(tmp_path):
    (path := tmp_path / "grid.yaml").write_text("buses: [{id: A, load_kw: 1}]")
    with pytest.raises(GridError, match="the grid has no supplier"):
        read_grid(path)


def test_a_fault_in_json_has_a_line_too(tmp_path):
    text = json.dumps(yaml.safe_load(GOOD.replace("load_kw: 20", "load_kw: .nan")), indent="\t")
    (path := tmp_path / "grid.json").write_text(text)
    line = text[: text.index("NaN")].count("\n") + 1
    with pytest.raises(GridError, match=rf"grid.json:{line}: buses\[1\].load_kw: must be a finite number"):
        read_grid(path)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["solve", "simulate", "up"])
def test_commands_refuse_a_bad_grid_without_a_traceback(tmp_path, command):
    (path := tmp_path / "grid.yaml").write_text(GOOD.replace("load_kw", "lod_kw"))
    result = evengrid(command, path)
    assert (result.returncode, result.stdout) == (2, "")
    assert (
        result.stderr
        == f"evengrid: {path}:5: buses[1].lod_kw: unknown key 'lod_kw'; did you mean 'load_kw'?\n"
    )


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
@pytest.mark.parametrize("name", example_names())
def test_a_written_grid_reads_back_the_same(tmp_path, name, suffix):
    band_hz = math.inf if read_grid(name).format == 1 else None
    grid = example(name, frequency_band_hz=band_hz, relay=True)
    write_grid(grid, path := tmp_path / f"copy{suffix}")
    assert read_grid(path) == grid


def test_different_ids_never_share_a_service_name():
    ids = ["A", "a", "a b", "a-b", "A.B", "Küche", "Kuche", "母线", "01", "1", "X" * 64, "X" * 63]
    slugs = [slug(name) for name in ids]
    assert len(set(slugs)) == len(ids)
    assert all(name.replace("-", "").isalnum() and name.isascii() and name == name.lower() for name in slugs)

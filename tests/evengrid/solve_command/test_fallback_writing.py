"""solve --fallback --write and --out change the limits, and nothing else."""

import json
import re
from pathlib import Path

import pytest

from evengrid import GridError, fallback, read_grid
from evengrid_grid.files.fallback_writing import FallbackWriter
from evengrid_grid.files.grid_file import grid_data
from tests.sites import MAINS, PV, two_buses

HEAD = """\
# Hof Müller
format: 2
voltage_kv: 0.4
buses: [{id: A, label: Straße}, {id: B}]
lines: [{from: A, to: B, max_a: 30, r_ohm: 0.1, x_ohm: 0.03}]
devices:
  - {id: mains, bus: A, kind: grid}
"""
FLOW = "  - {id: pv, bus: B, kind: pv, rated_kva: 40«»}  # süd\n"
BLOCK = "  - id: pv\n    bus: B\n    kind: pv\n    rated_kva: 40  # süd"
NEW_ROW = "«→\n    fallback_kw: 7.5»"
NEW = "«→, fallback_kw: 7.5»"
ANCHORED = "  - &roof {id: pv, bus: B, kind: pv, rated_kva: 40"
LAYOUTS = {
    "flow": FLOW.replace("«»", NEW),
    "flow over lines": f"  - {{id: pv, bus: B,\n     kind: pv, rated_kva: 40{NEW},  # kVA\n    }}\n",
    "block": f"{BLOCK}{NEW_ROW}\n\n  # more to come\ncontrol: {{limit: 1}}\n",
    "no last line end": BLOCK + NEW_ROW,
    "nested last": f"{BLOCK}\n    sunspec:\n      ports:\n      - 1\n      - 2 # b{NEW_ROW}\n# end\n",
    "empty last": f"{BLOCK}\n    cost:{NEW_ROW}\n",
    "text last": f"{BLOCK}\n    label: >-\n      a\n      b\n«→    fallback_kw: 7.5\n»control: {{}}\n",
    "stated": f"{BLOCK}\n    'fallback_kw':   «\"30\"→7.5»  # old\n    cost: 2\n",
    "stated empty": f"{BLOCK}\n    fallback_kw:«→ 7.5»\n    cost: 2\n",
    "stated alike": f"{BLOCK}\n    fallback_kw: -7.50\n",
    "alias": f"{BLOCK}\n    available_kw: &sun 30\n    fallback_kw: «*sun→7.5»\n",
    "merged": f"{ANCHORED}{NEW}}}\n  - {{<<: *roof, id: other«→, fallback_kw: 2»}}\n",
    "heir without a limit": f"{ANCHORED}{NEW}}}\n  - {{<<: *roof, id: free«→, fallback_kw: null»}}\n",
    "shared value": f"{ANCHORED}, fallback_kw: &f «2→7.5»}}\n"
    "  - {<<: *roof, id: other, fallback_kw: «*f→2»}\n",
}
"""«old→new» marks each change."""
PLAIN = HEAD + FLOW.replace("«»", "")
WITH_PROFILE = PLAIN + "scenario:\n  profiles:\n    - file: day.csv  # metered\n"


def before(marked):
    return re.sub("«(.*?)→(.*?)»", r"\1", marked, flags=re.DOTALL)


def after(marked):
    return re.sub("«(.*?)→(.*?)»", r"\2", marked, flags=re.DOTALL)


def written(path, raw):
    path.write_bytes(raw)
    FallbackWriter(read_grid(path), source=path, target=path).write({"pv": 7.5, "other": 2.0})
    return path.read_bytes()


def stated_kw(path):
    return {each.id: each.fallback_kw for each in read_grid(path).devices if each.fallback_kw is not None}


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_yaml_keeps_its_layout(tmp_path, layout, line_end):
    marked = (HEAD + LAYOUTS[layout]).replace("\n", line_end)
    assert written(tmp_path / "site.yaml", before(marked).encode()).decode() == after(marked)


@pytest.mark.parametrize(
    "style",
    [{}, {"indent": 2}, {"indent": "\t", "ensure_ascii": False}, {"separators": (",", ":")}],
    ids=str,
)
def test_json_keeps_its_layout(tmp_path, style):
    data = grid_data(two_buses(MAINS, PV | {"label": "Süd 🌞"}))
    old = json.dumps(data, **style)
    data["devices"][1]["fallback_kw"] = 7.5
    assert written(tmp_path / "site.json", old.encode()).decode() == json.dumps(data, **style)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    ("mark", "codec"),
    [
        ("\ufeff", "utf-8"),
        ("\ufeff", "utf-16-be"),
        ("", "utf-16-le"),
        ("\ufeff", "utf-32-le"),
        ("", "cp1252"),
    ],
)
def test_the_encoding_and_its_mark_stay(tmp_path, mark, codec):
    marked = mark + HEAD + LAYOUTS["block"]
    assert written(tmp_path / "site.yaml", before(marked).encode(codec)) == after(marked).encode(codec)


def test_an_edit_that_would_change_more_is_refused(tmp_path):
    raw = f"{HEAD}{BLOCK}\n    fallback_kw: &x 30\n    available_kw: *x\n".encode()
    with pytest.raises(GridError, match=r"site.yaml:13: devices\[1\].available_kw: .*Nothing was written"):
        written(tmp_path / "site.yaml", raw)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [raw]


def test_a_file_that_changed_meanwhile_is_left_alone(tmp_path):
    path = tmp_path / "site.yaml"
    path.write_bytes(PLAIN.encode())
    writer = FallbackWriter(read_grid(path), source=path, target=path)
    changed = PLAIN.replace("max_a: 30", "max_a: 10").encode()
    path.write_bytes(changed)
    with pytest.raises(GridError, match="changed since it was read"):
        writer.write({"pv": 7.5})
    assert path.read_bytes() == changed


def test_write_goes_through_a_link_and_keeps_the_permissions(command):
    real = Path("real.yaml")
    real.write_bytes(PLAIN.encode())
    real.chmod(0o640)
    Path("link.yaml").symlink_to(real)
    assert command("solve", "link.yaml", "--fallback", "--write").status == 0
    assert stated_kw(real) == fallback(real).limits_kw != {}
    assert Path("link.yaml").is_symlink()
    assert real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("copy", ["copy.yaml", "deep/copy.yml", "deep/copy.json"])
def test_a_copy_still_has_its_profile(command, copy):
    Path("deep").mkdir()
    Path("day.csv").write_text("time_s,B\n0,1\n10,3\n")
    Path("site.yaml").write_bytes(WITH_PROFILE.encode())
    assert command("solve", "site.yaml", "--fallback", "-o", copy).status == 0
    assert Path("site.yaml").read_bytes() == WITH_PROFILE.encode()
    assert read_grid(copy).scenario.profiles[0].values_kw == (1, 3)
    assert stated_kw(copy) == fallback("site.yaml").limits_kw
    assert (b"# metered" in Path(copy).read_bytes()) == (not copy.endswith(".json"))


def test_an_example_is_copied(command):
    assert command("solve", "farm", "--fallback", "--out", "mine.yaml").status == 0
    assert stated_kw("mine.yaml") == fallback("farm").limits_kw
    assert read_grid("mine.yaml").scenario == read_grid("farm").scenario


@pytest.mark.slow
def test_an_imported_net_is_copied_and_never_changed(command):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    near, far = pp.create_buses(net, 2, vn_kv=0.4)
    pp.create_ext_grid(net, near)
    pp.create_line(net, near, far, 0.05, "NAYY 4x50 SE")
    pp.create_sgen(net, far, 0.15, type="PV")
    pp.to_json(net, "net.json")
    assert "imported, so --write cannot" in command("solve", "net.json", "--ac", "--fallback", "--write").err
    assert "add --ac" in command("solve", "net.json", "--fallback").err
    done = command("solve", "net.json", "--ac", "--fallback", "--json", "-o", "site.yaml")
    assert stated_kw("site.yaml") == json.loads(done.out)["fallback"]["limits_kw"] != {}
    assert command("solve", "net.json", "--ac", "--writ", "dispatched.json").status == 0
    assert Path("dispatched.json").is_file()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("stall --fallback", "stall: --fallback is for a site"),
        ("site.yaml --write", "--write goes with --fallback"),
        ("site.yaml -o copy.yaml", "--out goes with --fallback"),
        ("farm --fallback --write", "farm: it is an example"),
        ("site.yaml --fallback --write", "site.yaml: cannot write it: it is read-only"),
        ("site.yaml --fallback -o ./site.yaml", "site.yaml: it is also the input"),
        ("site.yaml --fallback -o no/copy.yaml", "there is no folder 'no'"),
        ("site.yaml --fallback -o .", "it is a folder"),
        ("site.yaml --fallback -o day.csv", "day.csv: a site file's name ends in"),
        ("site.yaml --fallback -o a.json --write-back a.json", "both name a.json"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(command, words, message):
    Path("site.yaml").write_bytes(PLAIN.encode())
    Path("site.yaml").chmod(0o444)
    done = command("solve", *words.split())
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert [each.read_bytes() for each in Path().iterdir()] == [PLAIN.encode()]

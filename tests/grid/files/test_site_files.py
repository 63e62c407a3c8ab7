"""Format 2: what a drawing says becomes the right circuit, and what cannot be right is refused."""

import json
import math
from pathlib import Path

import jsonschema
import pandapower
import pytest
import yaml
from pytest import approx

from evengrid import AssumptionWarning, GridError, read_grid, write_grid
from evengrid.cli.main import main
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.random_grids import random_site
from evengrid_grid.schema.cables import CATALOGUE
from evengrid_importers.sources import EXAMPLES
from tests.sites import MAINS, two_buses

ROOT = Path(__file__).parents[3]
SITE = """\
format: 2
voltage_kv: 0.4
buses:
  - {id: pole, voltage_kv: 20}
  - {id: board, label: "Main board <b>#1</b>, 50% full"}
  - {id: barn, load_kw: 10, load_kvar: 2}
lines:
  - {from: pole, to: board, rated_kva: 160, vk_percent: 4, vkr_percent: 1.4}
  - {from: board, to: barn, max_a: 80, r_ohm: 0.1, x_ohm: 0.02}
devices:
  - {id: mains, bus: pole, kind: grid}
  - {id: roof, bus: barn, kind: pv, available_kw: 20, rated_kva: 25}
  - {id: store, bus: barn, kind: battery, min_kw: -5, max_kw: 5, rated_kva: 5, capacity_kwh: 9, soc: 0.5}
"""
END = "soc: 0.5}\n"
OHMS = "r_ohm: 0.1, x_ohm: 0.02"
# What is replaced, by what, the line of the fault, and its place and cause.
FAULTS = {
    "no rating": ("max_a: 80, ", "", 9, "lines[1]: the line has no rating"),
    "no impedance": (f", {OHMS}", "", 9, "lines[1]: the line has no impedance"),
    "zero impedance": (OHMS, "r_ohm: 0, x_ohm: 0", 9, "lines[1]: the line has no impedance"),
    "half an impedance": (OHMS, "mm2: 16, length_m: 30", 9, "needs metal too"),
    "two impedances": (OHMS, f"{OHMS}, cable: NYY 5x16", 9, "r_ohm and cable each give"),
    "unknown cable": (OHMS, "cable: NAYY 4x15O SE", 9, "did you mean 'NAYY 4x150 SE'"),
    "cable without a rating": (f"max_a: 80, {OHMS}", "cable: NYY 5x16, length_m: 9", 9, "has no rating"),
    "400 volts": ("voltage_kv: 0.4", "voltage_kv: 400", 2, "voltage_kv: 400 kV for 200.2 kVA"),
    "230 volts": ("voltage_kv: 0.4", "voltage_kv: 230", 2, "plainly in volts"),
    "20,000 volts": ("voltage_kv: 20", "voltage_kv: 20000", 4, "buses[0].voltage_kv: 20000 is in volts"),
    "band in volts": ("buses:", "voltage_band_pu: [207, 253]\nbuses:", 3, "is not in per unit"),
    "band reversed": ("buses:", "voltage_band_pu: [1.1, 0.9]\nbuses:", 3, "the lower end comes first"),
    "mains in volts": (
        "kind: grid",
        "kind: grid, voltage_pu: 230",
        11,
        "devices[0].voltage_pu: must be from",
    ),
    "equal voltages": (", voltage_kv: 20", "", 8, "lines[0]: a transformer joins pole and board, but both"),
    "unequal voltages": (
        "id: barn,",
        "id: barn, voltage_kv: 0.69,",
        9,
        "lines[1]: a line joins board at 0.4",
    ),
    "turns for a ratio": ("vk_percent", "ratio: 50, vk_percent", 8, "lines[0].ratio: must be near 1"),
    "no nameplate": (", vkr_percent: 1.4", "", 8, "the transformer has no vkr_percent"),
    "no former": ("  - {id: mains, bus: pole, kind: grid}\n", "", 4, "nothing can form the island of pole"),
    "cut off": ("max_a: 80", "closed: false, max_a: 80", 6, "buses[2]: nothing can form the island of barn"),
    "two mains": (END, END + "  - {id: m2, bus: barn, kind: grid}\n", 14, "loop through the public grid"),
    "no droop": ("soc: 0.5", "forming: true", 13, "a forming device needs droop_kw_per_hz"),
    "charge in percent": ("soc: 0.5", "soc: 50", 13, "devices[2].soc: a charge must be from 0 to 1"),
    "negative charge": ("soc: 0.5", "soc: -0.1", 13, "devices[2].soc: a charge must be from 0 to 1"),
    "unknown kind": ("kind: pv", "kind: solar", 12, "devices[1].kind: unknown kind 'solar'; the kinds are"),
    "no kind": ("kind: pv, ", "", 12, "devices[1].kind: is missing"),
    "misspelt": ("available_kw", "availabel_kw", 12, "devices[1].availabel_kw: unknown key"),
    "another kind's key": ("available_kw", "soc", 12, "the keys here are id, bus, kind"),
    "repeated device": ("id: store", "id: roof", 13, "device 'roof' is repeated"),
    "unknown bus": ("bus: pole", "bus: poll", 11, "devices[0].bus: unknown bus 'poll'; did you mean 'pole'"),
    "too much kvar": ("rated_kva: 25", "rated_kva: 25, max_kvar: 30", 12, "is beyond rated_kva"),
    "no format": ("format: 2\n", "", 1, "voltage_kv: is for a site on AC physics"),
    "the paper's law": (END, END + "control: {law: secondary}\n", 14, "control.law: must be"),
    "event on a stranger": (
        END,
        END + "scenario: {events: [{at_s: 1, device: rof, online: false}]}",
        14,
        "'roof'",
    ),
    "event of another kind": (
        END,
        END + "scenario: {events: [{at_s: 1, device: roof, soc: 1}]}",
        14,
        "no soc",
    ),
    "event on the bus": (
        END,
        END + "scenario: {events: [{at_s: 1, bus: barn, max_kw: 1}]}",
        14,
        "name a device",
    ),
}


def saved(tmp_path, text, name="site.yaml"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused_with_file_place_and_cause(tmp_path, capsys, fault):
    old, new, line, words = FAULTS[fault]
    path = saved(tmp_path, SITE.replace(old, new, 1))
    assert main(["solve", str(path)]) == 2
    error = capsys.readouterr().err
    assert error.startswith(f"evengrid: {path}:{line}: ")
    assert words in error


def test_a_network_at_400_kv_is_not_taken_for_volts():
    assert two_buses(MAINS, load_kw=200_000, voltage_kv=400).voltages_kv == [400, 400]


def test_a_label_is_any_text_and_survives_writing(tmp_path):
    site = read_grid(saved(tmp_path, SITE))
    assert site.buses[1].label == "Main board <b>#1</b>, 50% full"
    assert (site.control.law, site.control.limit) == ("newton", 0.9)
    for label in ('"two\\n\\nlines: {a}"', "null", "1.50"):
        site = read_grid(saved(tmp_path, SITE.replace("id: barn", f"id: barn, label: {label}")))
        assert site.buses[2].label in ("two\n\nlines: {a}", "null", "1.50")
        for name in ("copy.yaml", "copy.json"):
            write_grid(site, tmp_path / name)
            assert read_grid(tmp_path / name) == site


@pytest.mark.parametrize(
    ("drawn", "r_ohm", "rated_a"),
    [
        ({"mm2": 16, "metal": "Cu", "max_a": 63}, 0.115, 63),
        ({"mm2": 16, "metal": "copper", "max_a": 63, "conductor_c": 70}, 0.138, 63),
        ({"mm2": 53.5, "metal": "aluminum", "fuse_a": 80}, 0.0568, 80),
        ({"cable": "NYY-J 5\u00d716 mm\u00b2", "fuse_a": 63}, 0.115, 63),
        ({"cable": "nym-j 5x2,5", "fuse_a": 16}, 0.741, 16),
        ({"cable": "NAYY 4x35 RE", "max_a": 100}, 0.0868, 100),
        ({"cable": "NAYY 4x150SE 0.6/1kV"}, 0.0208, 270),
        ({"cable": "NAYY-J 4x150", "fuse_a": 200, "parallel": 2}, 0.0104, 400),
        ({"cable": "NAYY 4x150", "fuse_a": 315}, 0.0208, 270),
    ],
)
def test_a_cable_is_read_as_a_drawing_gives_it(drawn, r_ohm, rated_a):
    (circuit,) = two_buses(MAINS, line={"from": "A", "to": "B", "length_m": 100} | drawn).circuits
    assert (circuit.series_ohm.real, circuit.from_rated_a) == approx((r_ohm, rated_a), rel=1e-3)
    assert circuit.capacity_kva == approx(math.sqrt(3) * 0.4 * rated_a)


def test_a_rating_that_comes_from_a_cable_s_name_alone_is_pointed_out(tmp_path):
    with pytest.warns(AssumptionWarning, match="as laid in the ground .*: board-barn"):
        read_grid(saved(tmp_path, SITE.replace(f"max_a: 80, {OHMS}", "cable: NAYY 4x50, length_m: 9")))


def test_a_standard_name_means_what_it_does_in_pandapower():
    theirs = pandapower.create_empty_network().std_types["line"]
    for name, ours in CATALOGUE.items():
        keys = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km")
        assert ours == approx((*(theirs[name][key] for key in keys), 1000 * theirs[name]["max_i_ka"]))


def with_profile(tmp_path, table, entry=""):
    saved(tmp_path, table, "day.csv")
    return read_grid(saved(tmp_path, SITE + f"scenario:\n  profiles:\n    - {{file: day.csv{entry}}}\n"))


def test_a_profile_s_columns_reach_buses_and_devices(tmp_path):
    table = "time,barn,barn.load_kvar,roof,Store schedule (kW),mains.voltage_pu\n"
    table += "0:00,1,2,3,4,1\n6:00,5,6,7,8,1.02\n"
    site = with_profile(tmp_path, table, ", speed_up: 60")
    assert [(each.target.name, each.quantity, each.values_kw[1]) for each in site.scenario.profiles] == [
        ("barn", "load_kw", 5),
        ("barn", "load_kvar", 6),
        ("roof", "available_kw", 7),
        ("store", "schedule_kw", 8),
        ("mains", "voltage_pu", 1.02),
    ]
    assert (site.scenario.speed_up, site.scenario.profiles[0].times_s) == (60, (0, 360))
    write_grid(site, tmp_path / "copy.yaml")
    assert read_grid(tmp_path / "copy.yaml") == site


def test_an_inverter_s_standby_draw_is_no_sun(tmp_path):
    with pytest.warns(AssumptionWarning, match="falls to -0.05, which is taken as 0"):
        site = with_profile(tmp_path, "time,roof\n0,-0.05\n1,20\n")
    assert site.scenario.profiles[0].values_kw == (0, 20)


@pytest.mark.parametrize(
    ("table", "line", "words"),
    [
        ("time,roof\n0,1\n1,-20\n", 3, "available_kw must be 0 or more"),
        ("time,roof.demand_kw\n0,1\n", 1, "is of kind pv, and has no demand_kw"),
        ("time,roof.availble_kw\n0,1\n", 1, "did you mean 'roof.available_kw'"),
        ("time,store.soc\n0,1\n", 2, "no profile can drive soc"),
        ("time,mains\n0,1\n1,230\n", 3, "it is in per unit"),
    ],
)
def test_a_profile_s_fault_is_placed_in_its_table(tmp_path, table, line, words):
    with pytest.raises(GridError, match=words) as refusal:
        with_profile(tmp_path, table)
    assert (Path(refusal.value.file).name, refusal.value.line) == ("day.csv", line)


@pytest.fixture(scope="module")
def validator():
    schema = json.loads((ROOT / "docs" / "grid.schema.json").read_text())
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def test_the_published_schema_is_the_command_s(capsys):
    assert main(["schema"]) == 0
    assert capsys.readouterr().out == (ROOT / "docs" / "grid.schema.json").read_text(), "run `make schema`"


def test_the_schema_takes_every_good_file(validator):
    documents = [yaml.safe_load(path.read_text()) for path in EXAMPLES.glob("*.yaml")]
    documents += [yaml.safe_load(SITE.replace("id: barn", "id: 7")), grid_data(read_grid("farm"))]
    documents += [grid_data(random_site(seed)) for seed in range(10)]
    for document in documents:
        assert list(validator.iter_errors(json.loads(json.dumps(document)))) == []


@pytest.mark.parametrize(
    "fault", ["charge in percent", "unknown kind", "misspelt", "mains in volts", "no format"]
)
def test_the_schema_marks_a_bad_key_or_value(validator, fault):
    old, new, _, _ = FAULTS[fault]
    assert not validator.is_valid(yaml.safe_load(SITE.replace(old, new, 1)))

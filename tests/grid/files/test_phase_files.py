"""Phases in a site's file: what is refused, what is assumed, and what a profile's column drives."""

import pytest
from pytest import approx

from evengrid import GridError, read_grid, solve, write_grid
from evengrid.cli.main import main
from evengrid_grid.network import Network

pytestmark = pytest.mark.filterwarnings("ignore::evengrid.AssumptionWarning")

SITE = """\
format: 2
voltage_kv: 0.4
buses:
  - {id: pole, voltage_kv: 20}
  - {id: board}
  - {id: house, load_l2_kw: 2}
lines:
  - {from: pole, to: board, rated_kva: 160, vk_percent: 4, vkr_percent: 1.4}
  - {from: board, to: house, max_a: 80, fuse_a: 35, r_ohm: 0.1, x_ohm: 0.02}
devices:
  - {id: mains, bus: pole, kind: grid}
  - {id: roof, bus: house, kind: pv, phases: [L2], available_kw: 4, rated_kva: 5}
"""
HOUSE = """\
format: 2
voltage_kv: 0.4
buses:
  - {id: street}
  - {id: house, load_l1_kw: 2}
lines:
  - {from: street, to: house, mm2: 10, metal: copper, length_m: 20, fuse_a: 32}
devices:
  - {id: mains, bus: street, kind: grid, phases: [L1]}
  - {id: car, bus: house, kind: load, phases: [L1], demand_kw: 7.4}
"""
DELTA = SITE.replace("1.4}", "1.4, vector_group: Dd0}").replace(", load_l2_kw: 2", "")
DELTA = (
    DELTA[: DELTA.index("  - {id: roof")]
    + """\
  - {id: bay, bus: house, kind: charger, max_a: 16}
scenario:
  sessions: [{charger: bay, arrival: "18:00", departure: "20:00", kwh: 5, phases: 3}]
  events: [{at_s: 5, device: bay, plugged: true, car_phases: 3}]
"""
)
FORMER = "kind: generator, forming: true, droop_kw_per_hz: 5, max_kw: 5, rated_kva: 5.4"
# The file, what is replaced in it, by what, the line of the fault, and its place and cause.
FAULTS = {
    "L4": (SITE, "[L2]", "[L4]", 12, "devices[1].phases: there is no phase 'L4'"),
    "twice": (SITE, "[L2]", "[L2, l2]", 12, "L2 is named twice"),
    "none": (SITE, "[L2]", "[]", 12, "must name one, two or three"),
    "a count": (SITE, "[L2]", "1", 12, "the phases are L1, L2 and L3"),
    "a load on L4": (SITE, "load_l2", "load_l4", 6, "load_l4_kw"),
    "no neutral": (
        SITE,
        "1.4}",
        "1.4, vector_group: Dd0}",
        12,
        "roof needs a neutral, but it is behind pole-board",
    ),
    "a session's neutral": (DELTA, " phases: 3", " phases: 1", 14, "on 1 phase at bay needs a neutral"),
    "an event's neutral": (DELTA, "car_phases: 3", "car_phases: 2", 15, "2 phases at bay needs a neutral"),
    "no such clock": (SITE, "1.4}", "1.4, vector_group: Dyn4}", 8, "an odd clock number"),
    "earthing transformer": (SITE, "1.4}", "1.4, vector_group: ZNyn5}", 8, "side, which is not modelled"),
    "a cable's group": (SITE, "0.02}", "0.02, vector_group: Dyn5}", 9, "vector_group is for a transformer"),
    "not supplied": (HOUSE, "[L1], d", "[L3], d", 10, "car needs L3, but mains supplies only L1"),
    "balanced load": (HOUSE, "load_l1_kw", "load_kw", 5, "as in load_l1_kw"),
    "above its share": (
        HOUSE,
        "kind: grid, phases: [L1]",
        FORMER,
        9,
        "only 1.8 of its 5.4 kVA on that phase",
    ),
}


def saved(tmp_path, text):
    path = tmp_path / "site.yaml"
    path.write_text(text)
    return path


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_with_its_place(tmp_path, name):
    text, old, new, line, cause = FAULTS[name]
    with pytest.raises(GridError) as raised:
        read_grid(saved(tmp_path, text.replace(old, new)))
    assert cause in str(raised.value)
    assert raised.value.line == line


def test_the_defaults_and_a_copy(tmp_path):
    with pytest.warns(UserWarning) as notes:
        site = read_grid(saved(tmp_path, SITE.replace("[L2]", "[l3, L1]")))
    transformer, cable = Network(site).circuits
    assert (cable.zero_ohm, cable.neutral_rated_a) == (approx(0.4 + 0.08j), 80)
    assert (transformer.zero_ohm, str(transformer.vector_group)) == (transformer.series_ohm, "Dyn5")
    assert [str(each.message).split(",")[0] for each in notes] == [
        "without r0_ohm and x0_ohm",
        "without vector_group",
    ]
    assert site.devices[1].phases == ("L3", "L1")
    write_grid(site, tmp_path / "copy.yaml")
    assert read_grid(tmp_path / "copy.yaml") == site


def test_a_house_at_230_volts_is_warned_of_until_it_names_its_phase(tmp_path, capsys):
    naive = HOUSE.replace("0.4", "0.23").replace(", phases: [L1]", "").replace("load_l1", "load")
    main(["solve", str(saved(tmp_path, naive))])
    assert capsys.readouterr().err.startswith("evengrid: warning: voltage_kv is line to line, so 0.23 means")
    assert solve(saved(tmp_path, HOUSE)).uncontrolled.max_loading == approx(1.29, abs=0.005)


@pytest.mark.parametrize(
    ("heading", "quantity", "value"),
    [
        ("house", "load_l2_kw", 3),
        ("house (kvar)", "load_l2_kvar", 3),
        ("house.load_l1_kw", "load_l1_kw", 3),
        ("house L3 (W)", "load_l3_kw", 0.003),
        ("house.load_kw", "load_kw", 3),
        ("multiplier", "load_l2_kw", 6),
    ],
)
def test_a_column_keeps_a_house_on_its_phase(tmp_path, heading, quantity, value):
    (tmp_path / "day.csv").write_text(f"time_s,{heading}\n0,1\n60,3\n")
    site = read_grid(saved(tmp_path, SITE + "scenario: {profiles: [{file: day.csv}]}\n"))
    assert [(each.quantity, each.values_kw[1]) for each in site.scenario.profiles] == [
        (quantity, approx(value))
    ]

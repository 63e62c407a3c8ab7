"""MATPOWER cases and CSV tables as sites."""

import pytest

from benchmarks.agreement import uncontrolled
from benchmarks.importing import matpower_cases
from evengrid.ac_check.power_flow import solved_net
from evengrid_grid.schema.building import build_grid
from tests.importers.support import CASE, read, refusal, saved

BUSES = """id,vn_kv,kind,load_kw,load_kvar,p_kw,rated_kva,max_kvar,capacity_kwh,soc,floor_kw,voltage_pu,min_pu
Street,20,grid,,,,,,,,,1.02,
Board,0.4,,,,,,,,,,,
House,,,12.5,4.1,,,,,,,,0.95
Barn,,pv,4,1,30,33,14,,,,,
Store,,battery,,,-5,15,,40,0.3,,,
Yard,,load,20,15,,,,,,8.4,,
"""
LINES = """from,to,R (ohm),X (ohm),amps,cable,length_km,rated_kva,vk_percent,vkr_percent,ratio
Board,Street,,,,,,100,4,1.5,1.025
Board,House,0.055,0.003,50,,,,,,
Board,Barn,,,,NAYY 4x50,0.12,,,,
Barn,Store,0.01,0,35,,,,,,
Board,Yard,0.021,0.003,63,,,,,,
"""
BY_HAND = {
    "format": 2,
    "voltage_kv": 0.4,
    "buses": [
        {"id": "Street", "voltage_kv": 20},
        {"id": "Board"},
        {"id": "House", "load_kw": 12.5, "load_kvar": 4.1},
        {"id": "Barn", "load_kw": 4, "load_kvar": 1},
        {"id": "Store", "load_kw": 5},
        {"id": "Yard", "load_kw": 20, "load_kvar": 15},
    ],
    "lines": [
        {
            "from": "Board",
            "to": "Street",
            "rated_kva": 100,
            "vk_percent": 4,
            "vkr_percent": 1.5,
            "ratio": 1.025,
        },
        {"from": "Board", "to": "House", "r_ohm": 0.055, "x_ohm": 0.003, "max_a": 50},
        {"from": "Board", "to": "Barn", "cable": "NAYY 4x50", "length_m": 120},
        {"from": "Barn", "to": "Store", "r_ohm": 0.01, "x_ohm": 0, "max_a": 35},
        {"from": "Board", "to": "Yard", "r_ohm": 0.021, "x_ohm": 0.003, "max_a": 63},
    ],
    "devices": [
        {"id": "mains", "bus": "Street", "kind": "grid", "voltage_pu": 1.02},
        {"id": "roof", "bus": "Barn", "kind": "pv", "available_kw": 30, "rated_kva": 33},
    ],
}


def tables(folder, buses=BUSES, lines=LINES):
    saved(folder, "lines.csv", lines)
    return saved(folder, "buses.csv", buses)


def assert_pandapowers_voltages(path):
    """The referee is the AC check's own translation of the case, which shares no circuit with the site."""
    reading = read(path, ac=True)
    referee = solved_net(reading.imported.topology.network.electrical, {})
    voltages_pu = uncontrolled(reading.grid).voltages_pu
    expected_pu = {str(bus): voltage_pu for bus, voltage_pu in referee.res_bus.vm_pu.items()}
    assert {bus: voltages_pu[bus] for bus in expected_pu} == pytest.approx(expected_pu, abs=1e-6)
    return reading


@pytest.mark.parametrize("name", ["case4_dist", "case18", "case16am", "case70da", "case141"])
def test_matpowers_radial_cases(name):
    assert_pandapowers_voltages(next(path for path in matpower_cases() if path.stem == name))


@pytest.mark.parametrize("kv", ["20", "0.4", "110", "0"])
def test_a_tapped_branch_with_charging_between_any_voltages(tmp_path, kv):
    text = CASE.replace("2 3 0.01 0.02 0 0 0 0 0 0 1", "2 3 0.1 0.4 0.02 2 0 0 1.04 0 1")
    text = text.replace("3 1 0.2 0 0 0 1 1 0 20 1 1.1 0.9", f"3 1 1.5 0.5 0.1 0.3 1 1 0 {kv} 1 1.05 0.97")
    point = uncontrolled(assert_pandapowers_voltages(saved(tmp_path, "case.m", text)).grid)
    assert point.out_of_band == ["3"]
    assert point.lines[0].loading > 1.9


def test_a_bus_without_base_kv_takes_its_neighbours(tmp_path):
    text = CASE.replace("0.2 0 0 0 1 1 0 20", "0.2 0 0 0 1 1 0 0")
    assert read(saved(tmp_path, "case.m", text), ac=True).grid.voltages_kv == [20, 20, 20]


def test_tables_give_the_site_that_one_would_write(tmp_path):
    site = read(tables(tmp_path), ac=True).grid
    ours = uncontrolled(site)
    expected = uncontrolled(build_grid(BY_HAND))
    assert ours.voltages_pu == pytest.approx(expected.voltages_pu, abs=1e-9)
    assert [line.loading for line in ours.lines] == pytest.approx([line.loading for line in expected.lines])
    _, roof, battery, chargers = site.devices
    assert (roof.kvar_range, battery.capacity_kwh, battery.soc, chargers.floor_kw) == (
        (-14, 14),
        40,
        0.3,
        8.4,
    )
    assert site.bands_pu[2] == (0.95, 1.1)


def test_the_lines_table_may_hold_the_voltage_and_leave_ratings_to_the_options(tmp_path):
    buses = "id,load_kw,external\nA,,yes\nB,40,\nC,10,\n"
    lines = "from,to,vn_kv,r_ohm,x_ohm,rate_mva\nA,B,0.4,0.1,0.05,0.045\nB,C,,0.1,0.05,\n"
    site = read(tables(tmp_path, buses, lines), ac=True, rating_kw=30).grid
    assert site.capacities_kw == pytest.approx([45, 30])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Board,0.4", "Board,", "buses.csv:3: column vn_kv: --ac needs the bus's voltage"),
        ("Board,0.4", "Board,400", "is plainly in volts"),
        ("Board,0.4", "Board,20", "lines.csv:2: column rated_kva: a transformer joins"),
        ("House,,", "House,10,", "lines.csv:3: column rated_kva: a line joins"),
        (",pv,", ",pvs,", "buses.csv:5: column kind: unknown kind 'pvs'; did you mean 'pv'?"),
        ("40,0.3", "40,30", "buses.csv:6: column soc: must be from 0 to 1"),
        (",battery,", ",generator,", "buses.csv:6: column capacity_kwh: a device of kind generator has no"),
        ("load_kvar", "q_kvar", "buses.csv:4: column q_kvar: q_kvar is a device's"),
        ("0.055,0.003", ",", "lines.csv:3: the line has no impedance"),
        ("0.055,0.003", "-1,0.003", "lines.csv:3: column R (ohm): must be greater than or equal to 0"),
        ("100,4,1.5", "100,,1.5", "lines.csv:2: the transformer has no vk_percent"),
    ],
)
def test_bad_tables_are_refused_at_their_place(tmp_path, old, new, message):
    assert message in refusal(tables(tmp_path, BUSES.replace(old, new), LINES.replace(old, new)), ac=True)


def test_a_load_that_is_passed_over_is_refused_until_the_user_says_so(tmp_path):
    buses = "id,vn_kv,Winter,external\nA,0.4,,yes\nB,,40,\n"
    path = tables(tmp_path, buses, "from,to,r_ohm,x_ohm,max_a\nA,B,0.1,0.1,16\n")
    assert "column Winter: the grid has no load" in refusal(path, ac=True)
    assert "no load at all" in read(path, ac=True, columns={"Winter": "ignore"}).notes[0]

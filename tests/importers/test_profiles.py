from datetime import time

import pytest

from evengrid_grid.files.grid_file import write_grid
from tests.importers.own_tables import workbook_of
from tests.importers.support import noted, read, refusal, saved

GRID = """buses:
  - {id: 1, supplier: {p_kw: 5, min_kw: 0, max_kw: 50, droop_kw_per_hz: 20}}
  - {id: Küche 2, load_kw: 5}
lines:
  - {from: 1, to: Küche 2, capacity_kw: 30, coupling_kw: 900}
scenario:
  profiles:
    - {file: day.csv, %s}
"""


def grid_with(folder, table, keys=""):
    saved(folder, "day.csv", table)
    return saved(folder, "grid.yaml", GRID % keys)


def series(path):
    profiles = read(path).grid.scenario.profiles
    return {(each.bus, each.quantity): (each.times_s, each.values_kw) for each in profiles}


def test_columns_become_profiles_that_need_no_file(tmp_path):
    table = "Monday\n\nTime;KÜCHE 2 (kW);1.max_kw;Remarks\n00:00;1,5;40;cold\n00:15;;30\n00:30;2;20\n"
    path = grid_with(tmp_path, table, "speed_up: 900, between: linear")
    assert series(path) == {
        ("Küche 2", "load_kw"): ((0, 2), (1.5, 2)),
        ("1", "max_kw"): ((0, 1, 2), (40, 30, 20)),
    }
    reading = read(path)
    assert noted(reading, "empty cell")
    assert noted(reading, "Remarks")
    write_grid(reading.grid, tmp_path / "copy.yaml")
    (tmp_path / "day.csv").unlink()
    assert read(tmp_path / "copy.yaml").grid == reading.grid


def test_chosen_columns_are_scaled(tmp_path):
    path = grid_with(tmp_path, "t,H0,G0\n0,1,7\n1,2,8\n", "columns: {1: H0, Küche 2: H0}, scale: 3")
    assert series(path) == {(bus, "load_kw"): ((0, 1), (3, 6)) for bus in ("1", "Küche 2")}


@pytest.mark.parametrize(
    ("heading", "first", "second"),
    [
        ("time_s", "0", "1800"),
        ("Time (min)", "0", "30"),
        ("hour", "0", "0.5"),
        ("time", "1718970000", "1718971800"),
        ("time", "23:45", "0:15"),
        ("time", "23:30:00", "24:00:00"),
        ("time", "11:45 AM", "12:15 PM"),
        ("", "2024-06-21T23:45:00Z", "2024-06-22T02:15:00+02:00"),
        ("Zeit", "01.02.2024 23:45", "02.02.2024 00:15"),
        ("time", "6/21/24 23:45", "6/22/24 0:15"),
        ("time", "01/02/2024 10:00", "01/02/2024 10:30"),
        ("time", "30-Jun-2024 23:45", '"July 1, 2024 00:15"'),
        ("date,time", "2024-06-21,23:45", "2024-06-22,00:15"),
    ],
)
def test_spellings_of_half_an_hour(tmp_path, heading, first, second):
    path = grid_with(tmp_path, f"{heading},1\n{first},1\n{second},2\n")
    assert series(path) == {("1", "load_kw"): ((0, 1800), (1, 2))}


def test_day_or_month_first_is_not_guessed(tmp_path):
    table = "date,1\n01/01/2024,1\n02/01/2024,2\n"
    assert "date_order" in refusal(grid_with(tmp_path, table))
    assert series(grid_with(tmp_path, table, "date_order: mdy"))["1", "load_kw"][0] == (0, 31 * 86_400)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("t,Kuche 2\n0,1\n", "", "day.csv:1: column Kuche 2: is not a bus of this grid; did you mean"),
        ("t,1\n5,1\n5,2\n", "", "day.csv:3: column t: times must rise"),
        ("t,1\n0,1\n#REF!,2\n", "", "day.csv:3: column t"),
        ("t,1\n0,1O\n", "", "day.csv:2: column 1: must be a finite number"),
        ("t,1\n0,n/a\n", "", "day.csv:1: column 1: has no values"),
        ("time,1\n45464.5,1\n", "", "a date saved as a number"),
        ("time,1\n2024-02-30,1\n", "", "day.csv:2: column time"),
        ("0,1\n1,2\n", "", "day.csv:1: column 1: counts steps, not seconds"),
        ("Monday\n", "", "found no header row"),
        ("t,1,1\n0,1,2\n", "", "has a profile already"),
        (
            "t,1,Küche 2.max_kw\n0,1,2\n",
            "",
            "grid.yaml:8: scenario.profiles[0].bus: bus 'Küche 2' has no supplier",
        ),
        ("t,1\n0,1\n", "speedup: 2", "grid.yaml:8: scenario.profiles[0].speedup: unknown key"),
    ],
)
def test_faults_name_their_place(tmp_path, table, keys, message):
    assert message in refusal(grid_with(tmp_path, table, keys))


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("hour,multiplier\n0,0.6\n1,1.2\n", ""),
        ("Uhrzeit;Last (%)\n00:00;60\n01:00;120\n", ""),
        ("time,Load factor (p.u.)\n00:00,0.6\n01:00,1.2\n", ""),
        ("time_h,H0,G0\n0,0.6,7\n1,1.2,8\n", "multiplier: H0"),
        ("step,factor\n1,0.6\n2,1.2\n", "step_s: 3600"),
        ("factor\n0,6\n1,2\n", "step_s: 3600"),
        ("0.6\n1.2\n", "step_s: 3600"),
        ("Monday, as measured\n\n0,6\n1,2\n", "step_s: 3600, decimal: comma"),
        ("0,0.6\n1,1.2\n", "step_s: 3600"),
        ("0 0.6\n3600 1.2\n", ""),
        ("00:00;0,6\n01:00;1,2\n", ""),
        ("2024-06-21,00:00,60\n2024-06-21,01:00,120\n", "scale: 0.01"),
        ("00:00,9,3\n01:00,9,6\n", "columns: {Küche 2: 3}"),
        ("Küche 2\n3\n6\n", "step_s: 3600"),
        ("Time step,Küche 2\n0,3\n4,6\n", "step_s: 900"),
        ("step,time,Küche 2\n0,00:00,3\n1,01:00,6\n", ""),
    ],
)
def test_multipliers_steps_and_tables_without_a_header(tmp_path, table, keys):
    assert series(grid_with(tmp_path, table, keys)) == {("Küche 2", "load_kw"): ((0, 3600), (3, 6))}


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ("step,Küche 2\n0,3\n1,6\n", "", "column step: counts steps, not seconds; say how long a step lasts"),
        ("timestep,Küche 2\n0,3\n1,6\n", "", "counts steps, not seconds"),
        ("Küche 2,1.max_kw\n3,20\n6,30\n", "", "there is no time column"),
        ("0.6\n1.2\n", "", "step_s"),
        ("00:00,35\n01:00,60\n", "", "reaches 60, which is much for a multiplier"),
        ("00:00,3,4\n01:00,6,4\n", "", "has no header; say which column drives which bus"),
        ("Zeitpunkt,Kuche 2\n00:00,1\n", "", "column Kuche 2: is not a bus"),
        ("hour,factor\n0,1\n", "step_s: 60", "leave out step_s"),
        ("hour,factor\n0,1\n", "multiplier: H0", "has no column 'H0'"),
    ],
)
def test_what_a_profile_leaves_open_is_asked_for(tmp_path, table, keys, message):
    assert message in refusal(grid_with(tmp_path, table, keys))


def test_a_multiplier_drives_a_sites_loads_but_gives_way_to_their_own_profiles(tmp_path):
    rows = [["time", "multiplier", "c"], [time(0), 0.5, 7], [time(1), 1.125, 8]]
    workbook_of(tmp_path / "day.xlsx", notes=[["none"]], Monday=rows)
    site = """format: 2
voltage_kv: 0.4
buses: [{id: a}, {id: b, load_kw: 8, load_kvar: 2}, {id: c, load_kw: 4}]
lines: [{from: a, to: b, r_ohm: 0.1, x_ohm: 0, max_a: 63}, {from: b, to: c, r_ohm: 0.1, x_ohm: 0, max_a: 63}]
devices: [{id: mains, bus: a, kind: grid}, {id: car, bus: b, kind: load, demand_kw: 16}]
scenario: {profiles: [{file: day.xlsx, sheet: monday}]}
"""
    profiles = read(saved(tmp_path, "site.yaml", site)).grid.scenario.profiles
    assert {each.target.name: each.values_kw for each in profiles} == {
        "b": (4, 9),
        "c": (7, 8),
        "car": (8, 18),
    }
    assert profiles[0].times_s == (0, 3600)

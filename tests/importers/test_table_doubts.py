"""What the tables leave in doubt is refused with the option that settles it, or leads the notes."""

import re
import shlex

import pytest

from tests.importers.own_tables import (
    BARE_BUSES,
    BUSES,
    LINES,
    LOADS,
    LOADS_KW,
    SITE,
    assert_the_feeder,
    folder_of,
    lines_with,
    warnings_of,
)
from tests.importers.support import CASE, command, loads_kw, read, refusal, saved, solved

UNRATED = lines_with("r_ohm,x_ohm", "0.02,0.01")
SIGNED = "Bus,P (kW),Slack\n1,0,yes\n2,40,\n3,120,\n4,-10,\n"


@pytest.mark.parametrize("flags", [[], ["--ac", "--voltage-kv", "0.4"]])
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"buses": BUSES.replace("Pd (kW)", "Winter")}, "buses.csv:1: column Winter: the grid has no load"),
        ({"buses": BUSES.replace("Pd (kW)", "Evening [kW]")}, "column Evening [kW]: the grid has no load"),
        ({"buses": BUSES.replace("Pd (kW)", "Pd")}, "state no unit: 'Pd' (kW, MW or pu)"),
        (
            {"buses": "id,p_kw,external\n1,,yes\n2,40,\n3,60,\n4,50,\n"},
            "column p_kw: may be loads or generation",
        ),
        ({"buses": BUSES.replace("Pd (kW)", "Peak kW")}, "column Peak kW: may be loads or generation"),
        (
            {"buses": "Bus,Max kVA,Slack\n1,0,yes\n2,40,\n3,60,\n4,50,\n"},
            "column Max kVA: the grid has no load",
        ),
        ({"buses": SIGNED}, "column P (kW): has both signs"),
        ({"buses": BARE_BUSES, "houses": LOADS}, "no load, and houses.csv beside it is not read"),
        (
            {"buses": BARE_BUSES, "loads_day": LOADS, "loads_night": LOADS},
            "loads_day.csv, loads_night.csv beside",
        ),
        (
            {"lines": LINES.replace("Capacity (kW)", "Summer")},
            "lines.csv:1: column Summer: the grid has no rating",
        ),
        ({"lines": LINES.replace("Capacity (kW)", "Capacity")}, "state no unit: 'Capacity' (kVA, MVA or A)"),
        (
            {"lines": UNRATED, "summer": "from,to,kVA\n1,2,100\n2,3,100\n3,4,100\n"},
            "no rating, and summer.csv beside it is not read",
        ),
    ],
)
def test_a_refusal_names_the_column_and_an_option_that_settles_it(tmp_path, capsys, flags, tables, message):
    status, _, err = command(capsys, "solve", folder_of(tmp_path, **tables), *flags)
    assert status == 2
    assert message in err
    option = re.search(r"--(column|table) '[^']+'|--units \w+", err)[0]
    result = solved(capsys, tmp_path, *flags, *shlex.split(option))
    assert 1.5 <= max(line["loading"] for line in result["lines"]) < 1.8


@pytest.mark.parametrize("ac", [False, True])
@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"lines": lines_with("amps,r_ohm,x_ohm", "100,1,1")}, {}, "with --voltage-kv or in a column vn_kv"),
        (
            {"lines": lines_with("vn_kv,max_i_a,r_ohm,x_ohm", "400,16,1,1")},
            {},
            "lines.csv:2: column vn_kv: 400 kV for",
        ),
        ({"lines": lines_with("kV,max_a,r_ohm,x_ohm", "11000,16,1,1")}, {}, "plainly in volts"),
        ({"buses": BUSES.replace("Pd (kW)", "Pd (pu)")}, {}, "is in per unit; give the base with --base-mva"),
        (
            {"buses": BUSES.replace("Q (kvar)", "Load (kW)").replace("Pd (kW)", "Load (MW)")},
            {"units": "kW,MW"},
            "two of a kind",
        ),
        ({"buses": BUSES.replace("Q (kvar)", "Demand (kW)")}, {}, "load_kw is given twice"),
        (
            {},
            {"columns": {"Pdd (kW)": "load_kw"}},
            "no table has a column 'Pdd (kW)' that can hold load_kw; did you",
        ),
        ({}, {"columns": {"Pd (kW)": "laod_kw"}}, "neither a meaning nor a unit; did you mean 'load_kw'?"),
        ({}, {"columns": {"Pd (kW)": "ohm"}}, "'Pd (kW)' cannot be in that unit"),
        ({}, {"units": "horses"}, "'horses' is no unit"),
        ({}, {"tables": {"loads.csv": "loads"}}, "is no file or sheet"),
        ({}, {"tables": {"buses.csv": "cows"}}, "a table holds one of buses, lines"),
        ({}, {"snapshot": "now"}, "--snapshot is for PyPSA's time series"),
        ({}, {"slack": "2", "voltage_kv": 0.4}, "the tables mark bus 1 as the external grid"),
        ({"loads": LOADS + "9,1,1\n"}, {}, "loads.csv:5: column bus: unknown bus '9'"),
    ],
)
def test_other_refusals(tmp_path, ac, tables, options, message):
    assert message in refusal(folder_of(tmp_path, **tables), ac=ac, **options)


def test_the_options_for_tables_are_refused_elsewhere(tmp_path):
    assert "--units is for tables of your own" in refusal(saved(tmp_path, "case.m", CASE), units="kW")


@pytest.mark.parametrize("options", [{}, SITE])
@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"buses": BUSES.replace("(kW)", "(W)").replace("kvar", "var")},
            "0.15 kW, on lines rated for 100 kW",
        ),
        ({"lines": LINES.replace("(kW)", "(MW)")}, "150 kW, on lines rated for 100,000 kW"),
        ({"lines": LINES.replace(",100,", ",0.1,")}, "150 kW, on lines rated for 0.1 kW at most"),
        ({"buses": BUSES.replace("(kW)", "(W)"), "lines": UNRATED}, "are the powers in MW, not kW?"),
        ({"lines": lines_with("kVA,r_ohm,x_ohm,length_m", "100,.02,.01,0.1")}, "under 'length_m' is 0.1 m"),
        ({"buses": BUSES.replace("Q (kvar)", "Heat pumps (kW)")}, "numbers are not used: 'Heat pumps (kW)'"),
        ({"buses": re.sub(r",(?=\d\d)", ",-", BUSES)}, "negative throughout, and so feeds in"),
        ({"buses": BUSES.replace("Q (kvar)", "Peak kW")}, "'Peak kW' is read as what a supplier"),
        ({"loads": LOADS}, "loads.csv has the same loads as buses.csv, so they count once"),
        ({"loads": "bus,kW\n2,5\n"}, "are added: 150 kW in buses.csv, 5 kW in loads.csv"),
        ({"buses": BARE_BUSES, "loads": LOADS.replace("60", "")}, "state no load, and count as 0: 3"),
        ({"heat_pumps": LOADS}, "these tables are not read: heat_pumps.csv"),
        ({"buses": BUSES.replace("Q (kvar)", "P (kW)")}, "'P (kW)' is read as generation"),
    ],
)
def test_what_may_be_wrong_leads_the_notes(tmp_path, options, tables, words):
    reading = read(folder_of(tmp_path, **tables), **options)
    warnings = warnings_of(reading)
    assert any(words in warning for warning in warnings)
    assert reading.notes[: len(warnings)] == warnings


def test_negative_powers_are_loads_by_the_sign_of_an_injection(tmp_path):
    buses = re.sub(r",(?=\d\d)", ",-", BUSES).replace("Pd", "P")
    assert "is negative, and is read as loads" in assert_the_feeder(folder_of(tmp_path, buses=buses)).notes[0]


def test_a_rows_type_tells_a_load_from_generation(tmp_path):
    buses = "Bus,Type,P (kW),Q (kvar)\n1,Slack,0,0\n2,Load,40,20\n3,Load,60,30\n4,Generator,50,10\n"
    reading = read(folder_of(tmp_path, buses=buses), **SITE)
    assert [complex(bus.load_kw, bus.load_kvar) for bus in reading.grid.buses] == [0, 40 + 20j, 60 + 30j, 0]
    assert (reading.grid.devices[1].schedule_kw, reading.grid.devices[1].schedule_kvar) == (50, 10)
    assert warnings_of(reading) == []


def test_suppliers_with_limits_need_no_load(tmp_path):
    reading = read(folder_of(tmp_path, buses="id,p_kw,max_kw,external\n1,,,yes\n2,,,\n3,,,\n4,120,130,\n"))
    assert reading.grid.suppliers["4"].p_kw == 120
    assert "no load at all" in reading.notes[0]


def test_the_rating_of_the_external_grid_is_its_limit(tmp_path):
    folder_of(tmp_path, buses="Bus,Pd (kW),Rated kVA,Slack\n1,0,50,yes\n2,40,,\n3,60,,\n4,50,,\n")
    mains = read(tmp_path).grid.suppliers["1"]
    assert (mains.min_kw, mains.max_kw) == (-50, 50)
    mains = read(tmp_path, **SITE).grid.devices[0]
    assert (mains.max_export_kw, mains.max_import_kw) == (50, 50)


def test_tables_in_evengrids_own_words_may_be_an_island(tmp_path):
    buses = "id,load_kw,p_kw,max_kw\n1,,,\n2,40,,\n3,,,\n4,,,30\n"
    assert list(read(folder_of(tmp_path, buses=buses)).grid.suppliers) == ["4"]


def test_a_type_does_not_overrule_the_marked_external_grid(tmp_path):
    buses = "id,load_kw,external,type\n1,,yes,0\n2,40,,0\n3,60,,0\n4,50,,1\n"
    assert list(read(folder_of(tmp_path, buses=buses)).grid.suppliers) == ["1"]


def test_flows_in_the_lines_table_are_no_loads(tmp_path):
    reading = read(folder_of(tmp_path, lines=lines_with("capacity_kw,P (kW),Loading (%)", "100,70,70")))
    assert loads_kw(reading.grid) == LOADS_KW
    assert "not used: 'P (kW)';" in reading.notes[0]


def test_a_table_of_loads_that_cannot_be_read_is_not_passed_over(tmp_path):
    folder_of(tmp_path, buses=BARE_BUSES, loads="")
    assert "loads.csv beside it is not read" in refusal(tmp_path)
    saved(tmp_path, "loads.csv", f"负荷数据表\n{LOADS}", "gbk")
    assert "loads.csv:1: byte" in refusal(tmp_path)
    assert_the_feeder(tmp_path, encoding="gbk")


def test_loads_over_time_are_not_added_up(tmp_path):
    loads = "time,bus,p_kw\n00:00,2,40\n01:00,2,45\n"
    assert "loads.csv beside it is not read" in refusal(folder_of(tmp_path, buses=BARE_BUSES, loads=loads))

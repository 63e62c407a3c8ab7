import math
import unicodedata

import pytest

from tests.importers.support import loads_kw, noted, read, refusal, saved

BUSES = "id,load_kw,max_kw,external\n1,,,yes\n01,1200.5,,\nNO,0.125,40,\nKüche 2,-3,,\n"
LINES = "from,to,capacity_kw,closed\n1,01,2000,\n01,NO,50,true\nNO,Küche 2,12.5,yes\n1,NO,10,no\n"


def tables(folder, buses=BUSES, lines=LINES, encoding="utf-8"):
    saved(folder, "lines.csv", lines, encoding)
    return saved(folder, "buses.csv", buses, encoding)


def test_tables_are_found_from_either_one_or_their_folder(tmp_path):
    grid = read(tables(tmp_path)).grid
    assert loads_kw(grid) == {"1": 0, "01": 1200.5, "NO": 0.125, "Küche 2": -3}
    assert [(line.capacity_kw, line.closed) for line in grid.lines][2:] == [(12.5, True), (10, False)]
    assert grid.suppliers["1"].p_kw == 1197.625
    assert read(tmp_path).grid == read(tmp_path / "lines.csv").grid == grid


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: (
            text.replace(",", ";").replace(".", ",").replace("1200,5", "1.200,5").replace("\n", "\r\n")
        ),
        lambda text: "Feeder 7, as built\n\n" + text.replace(",", "\t").replace("\n", "\n\t\t\t\n"),
        lambda text: (
            text.replace("load_kw", "Load (kW)").replace("from,to", "From Bus, TO").replace("yes", "YES")
        ),
    ],
)
def test_spreadsheet_habits_give_the_clean_result(tmp_path, encoding, resave):
    clean = read(tables(tmp_path)).grid
    reading = read(tables(tmp_path, resave(BUSES), resave(LINES), encoding))
    assert reading.grid == clean
    assert noted(reading, "Windows-1252") == (encoding == "cp1252")


def test_accents_match_however_they_are_stored(tmp_path):
    assert read(tables(tmp_path, lines=unicodedata.normalize("NFD", LINES))).grid.lines[2].to_bus == "Küche 2"


def test_another_script_needs_its_code_page_named(tmp_path):
    path = tables(tmp_path, BUSES.replace("Küche", "Кухня"), LINES.replace("Küche", "Кухня"), "cp1251")
    assert "buses.csv:5" in refusal(path)
    assert "Кухня 2" in loads_kw(read(path, encoding="cp1251").grid)


def test_a_number_that_reads_two_ways_is_not_guessed(tmp_path):
    path = tables(tmp_path, "id;load_kw;external\na;;x\nb;1.234;\n", "from;to\na;b\n")
    assert "buses.csv:3: column load_kw: '1.234'" in refusal(path)
    assert [read(path, decimal=mark).grid.buses[1].load_kw for mark in ("point", "comma")] == [1.234, 1234]


def test_electrical_columns_and_other_units(tmp_path):
    buses = "bus,load_mw,p_kw,max_kw,owner\na,,,500,me\nb,0.1,30,,\n"
    lines = "from,to,vn_kv,max_i_ka,x_ohm\na,b,0.4,0.2,0.01\n"
    reading = read(tables(tmp_path, buses, lines))
    line = reading.grid.lines[0]
    assert (line.capacity_kw, line.coupling_kw) == pytest.approx((math.sqrt(3) * 80, 16_000))
    assert {bus: each.p_kw for bus, each in reading.grid.suppliers.items()} == {"a": 70, "b": 30}
    assert noted(reading, "not used", "owner")


@pytest.mark.parametrize(
    ("buses", "lines", "message"),
    [
        (BUSES.replace("load_kw", "laod_kw"), LINES, "did you mean 'load_kw'"),
        (BUSES.replace("load_kw", "load"), LINES, "state no unit: 'load' (kW, MW or pu)"),
        (BUSES.replace("1200.5", "#REF!"), LINES, "buses.csv:3: column load_kw"),
        (BUSES + "Spare,1197.625,40,\n", LINES, "buses.csv:6: column id: no line reaches 'Spare'"),
        (BUSES + "NO,1\n", LINES, "buses.csv:6: column id: bus 'NO' is repeated"),
        (BUSES, LINES.replace("12.5", "12,5"), "lines.csv:4: 5 cells"),
        (BUSES, LINES.replace("01,NO", "01,N0"), "lines.csv:3: column to: unknown bus 'N0'"),
        (BUSES, LINES.replace("01,NO", '01,"NO'), "lines.csv:3: not valid CSV"),
        (BUSES, LINES.replace("10,no", "10,"), "meshed"),
        (BUSES, LINES.replace("12.5,yes", "12.5,no"), "no supplier is connected to bus Küche 2"),
        ("", LINES, "it is empty"),
    ],
)
def test_faults_name_their_place(tmp_path, buses, lines, message):
    assert message in refusal(tables(tmp_path, buses, lines))

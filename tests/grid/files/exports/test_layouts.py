"""Title blocks, totals, gaps, registers and tables of days; limits; and what a study says that it read."""

import subprocess
import sys
from datetime import time

import pytest

from evengrid.views.study.columns_read import rows_read
from evengrid_grid.files import profile_table
from tests.grid.files.exports.support import (
    FRIDAY,
    SITE,
    played,
    played_as_told,
    refused,
    site_with,
    table_of,
)
from tests.importers.own_tables import workbook_of
from tests.importers.support import read, saved

ROWS = "2025-03-14 10:00,3\n2025-03-14 11:00,3\n2025-03-14 12:00,3\n"


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (f"time,house\n{ROWS}Total,9\n", ""),
        (f"time,house\n{ROWS},9\n", ""),
        (f"time,house\n{ROWS}\nYhteensä,9\nExported on 2025-04-01, by the utility, with no warranty\n", ""),
        (f"time,house\nSumme,9\n{ROWS}", ""),
        ("time,house\n" + ROWS.replace("3\n", "3\nSubtotal,3\ntime,house\n# checked\n\n"), ""),
        (f"Name,house\nFrom,2025-03-14\nTo,2025-03-15\nMeter,1234567890\ntime,house\n{ROWS}", ""),
        (f"Point,From,To\n0001,14/03/2025,15/03/2025\nHorodate,house\n{ROWS}", ""),
        (f"sep=,\n# time,house\n{ROWS}", ""),
        ("remark\n" * 400 + f"time,house\n{ROWS}", "skip_rows: 400"),
        (f"time,house\n{ROWS}{ROWS}", ""),
        ("d,t,house\n2025-03-14,10:00,3\n,11:00,3\n,12:00,3\n", ""),
        *(
            (f"time,house\n{ROWS}".replace("11:00,3", f"11:00,{gap}"), "")
            for gap in ("n/a", "kein Wert", "#DIV/0!", "?")
        ),
    ],
)
def test_titles_totals_repeats_and_gaps_change_nothing(tmp_path, table, keys):
    assert played(tmp_path, table, keys)[:3] == ("2025-03-14 10:00", 3, 9)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            "time,house\n" + ROWS.replace("2025-03-14 11:00", "soon"),
            "meter.csv:3: column time: 'soon' is not a time",
        ),
        ("time,house\n" + ROWS.replace("2025-03-14 11:00", ""), "meter.csv:3: column time: has no time"),
        (f"time,house\n{ROWS}2025-03-14 11:00,4\n", "meter.csv:5: column time: times must rise, but line 3"),
        ("time,house\n" + ROWS.replace("11:00,3", "11:00,3,5"), "meter.csv:3: 3 cells, but the header has 2"),
        ("time,house\n" + ROWS.replace("11:00,3", '11:00,"3'), "meter.csv:3: not valid CSV"),
        (
            "time,house\n" + ROWS.replace("11:00,3", "11:00,1e99"),
            "meter.csv:3: column house: must be a finite",
        ),
        ("time;house\n10:00;1.234\n11:00;2.345\n", "{file: meter.csv, decimal: point}"),
    ],
)
def test_a_reading_is_never_dropped_in_silence(tmp_path, table, words):
    assert words in refused(tmp_path, table)


def test_one_of_several_registers_is_picked(tmp_path):
    rows = [
        f"14-03-2025;{hour}:00:00;{kind} {'Dag' if hour > 6 else 'Nacht'};{kwh};kWh"
        for hour in range(5, 9)
        for kind, kwh in (("Injectie", "0,000"), ("Afname", "1,500"))
    ]
    table = "\n".join(["Van (datum);Van (tijdstip);Register;Volume;Eenheid", *rows])
    message = refused(tmp_path, table, "columns: {house: Volume}")
    assert played_as_told(tmp_path, message)[:3] == ("2025-03-14 05:00", 4, 6)
    assert "it has Injectie Nacht" in refused(
        tmp_path, table, "columns: {house: Volume}, where: {Register: x}"
    )


def test_a_column_that_names_nothing_opens_with_the_entry_that_is_printed(tmp_path):
    table = table_of("MPRN,Start,Consumption (kWh),Cost", "10012345678,{t:%F %R},{v},0.3", (2, 1, 2, 1))
    assert played_as_told(tmp_path, refused(tmp_path, table)).kwh == 6


@pytest.mark.parametrize(
    "heading", ["{h:02}:00", "{h:02}00", "{h:02}:00-{e:02}:00", "{e}:00", "{e}", "H{e}", "Hour {h}"]
)
@pytest.mark.parametrize("keys", ["", "columns: {house: readings}"])
def test_a_row_for_each_day(tmp_path, heading, keys):
    headings = [heading.format(h=hour, e=hour + 1) for hour in range(24)]
    values = [1 + i * 7 % 5 for i in range(48)]
    rows = [
        ["Meter", "Day", *headings, "Total"],
        ["A7", "15/03/2025", *values[24:], 72],
        ["A7", "14/03/2025", *values[:24], 72],
    ]
    found = played(tmp_path, "\n".join(";".join(map(str, row)) for row in rows), keys)
    assert (found.start, found.hours, found.values_kw) == ("2025-03-14 00:00", 48, tuple(values))


def test_a_workbook_s_dates_times_and_numbers(tmp_path):
    rows = [
        ["Date", "Time", "house (kWh)"],
        *([FRIDAY, time(10, minute), 1.125] for minute in (0, 30)),
        ["Sum", None, 2.25],
    ]
    workbook_of(tmp_path / "meter.xlsx", Meter=rows)
    scenario = read(saved(tmp_path, "site.yaml", SITE % "{file: meter.xlsx}")).grid.scenario
    assert (scenario.start, scenario.profiles[0].values_kw) == ("2025-03-14 10:00", (2.25, 2.25))


def test_text_and_numbers_far_down_a_long_table(tmp_path, monkeypatch):
    monkeypatch.setattr(profile_table, "_CELLS_AT_ONCE", 500)
    values = ["0"] * 400 + ["1.5", "no data", "2.125"] + ["1"] * 200
    found = played(tmp_path, table_of("time;house", "{t:%F %R};{v}", values))
    assert found.values_kw[399:404] == (0, 1.5, 1.5, 2.125, 1)


def test_a_table_over_the_limit_is_refused_before_it_is_read(tmp_path):
    assert "limit of 5,000,000 rows" in refused(tmp_path, "house\n" + "1\n" * 5_000_001, "step_s: 1")


def test_what_was_read_is_told_for_each_column(tmp_path):
    table = table_of("time,house (kWh),roof [W]", "{t:%F %R},{v},{v}00", (10, 12, 10, 11))
    assert rows_read(read(site_with(tmp_path, table)).grid) == [
        [
            "meter.csv",
            "house (kWh)",
            "house.load_kw",
            "kWh per interval",
            "2025-03-14 00:00",
            "2025-03-14 01:00",
            "43.0 kWh",
            "48.00 kW",
        ],
        [
            "meter.csv",
            "roof [W]",
            "roof.available_kw",
            "W",
            "2025-03-14 00:00",
            "2025-03-14 01:00",
            "1.1 kWh",
            "1.20 kW",
        ],
    ]


@pytest.mark.slow
def test_a_command_that_reads_no_table_loads_no_pandas():
    code = "import sys; from evengrid.cli.main import main; main(['solve', 'workshop']); "
    code += "sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=False).returncode == 0

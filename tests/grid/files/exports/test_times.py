"""Times in every spelling and arrangement."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.grid.files.exports.support import FRIDAY, played, played_as_told, refused, site_with, table_of
from tests.importers.support import read

BERLIN = ZoneInfo("Europe/Berlin")
TWO_DAYS = tuple(1 + i * 7 % 5 for i in range(192))
KEYS = "columns: {house: kW}"


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("x", "{t:%Y%m%d%H%M}"),
        ("x", "{t:%Y%m%d%H%M%S}"),
        ("x", "{t:%Y%m%dT%H%M%S}"),
        ("x", "{t:%Y/%m/%d %H:%M:%S.000}"),
        ("x", "{t:%d.%m.%y %H.%M}"),
        ("x", "{t.day}.{t.month}.{t.year} klo {t.hour}.{t:%M}"),
        ("x", "{t:%d/%m/%Y %Hh%M}"),
        ("x", "{t:%d.%m.%Y, %H:%M} Uhr"),
        ("x", "{t:%m/%d/%Y %I:%M:%S %p}"),
        ("x", "{t:%y-%m-%d %H:%M}"),
        ("x", "{t:%a, %d %b %Y %H:%M}"),
        ("x", "{t:%A %B %d, %Y at %I:%M %p}"),
        ("x", "{t:%d}. März 2025 {t:%H:%M}"),
        ("x", "{t:%d} de marzo de 2025 {t:%H:%M}"),
        ("x", "{t:%d-%b-%y %H:%M}"),
        ("x", "{t:%Y年%m月%d日 %H:%M}"),
        ("x", "{t:%H:%M %d/%m/%Y}"),
        ("x", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M}"),
        ("x", "{t:%d.%m.%Y %H:%M}-{e:%H:%M}"),
        ("x", "{t:%Y-%m-%dT%H:%M}/{e:%Y-%m-%dT%H:%M}"),
        ("Interval Ending", "{e:%Y-%m-%d %H:%M}"),
        ("x", "{e:%Y-%m-%d %H:%M}"),
        ("endTime;startTime", "{e:%Y-%m-%d %H:%M};{t:%Y-%m-%d %H:%M}"),
        ("a;b", "{t:%Y-%m-%d %H:%M};{e:%Y-%m-%d %H:%M}"),
        (";x", "{i};{t:%Y-%m-%d %H:%M}"),
        ("meter;exported;x", "1234567890;2025-04-01 09:30;{t:%Y-%m-%d %H:%M}"),
        ("Giorno;Ora", "{t:%d/%m/%Y;%H:%M}"),
        ("a;b", "{t:%H:%M;%d/%m/%Y}"),
        ("a;b", "{t:%Y%m%d;%H%M}"),
        ("a;b", "{t:%d.%m.%Y;%H.%M}"),
        ("a;b", "{t:%Y-%m-%d 00:00:00;%H:%M:%S}"),
        ("a;b", "{t:%F;%H%M}-{e:%H%M}"),
        ("x", '="{t:%F %R}"'),
        ("day;revised;from", "{t:%m/%d/%Y};{t:%m/%d/%Y} 07:38:12;{t:%R}"),
        ("day;duration;x", "{t:%F};0:15:00;{t:%R}"),
        ("a;b;c", "{t:%m/%d/%Y;%I:%M;%p}"),
        ("a;b;c", "{t:%a;%d.%m.%Y;%H:%M} \u2013 {e:%H:%M}"),
        ("a;b", "{t:%d.%m.%Y;%H.%M}-{e:%H.%M}"),
        ("Datum;von;bis", "{t:%d.%m.%Y;%H:%M};{e:%H:%M}"),
        ("Datum;bis", "{t:%d.%m.%Y};{e:%H:%M}"),
        ("Van;Van tijd;Tot;Tot tijd", "{t:%d-%m-%Y;%H:%M:%S};{e:%d-%m-%Y;%H:%M:%S}"),
        ("Year;Month;Day;Hour;Minute", "{t.year};{t.month};{t.day};{t.hour};{t.minute}"),
    ],
)
def test_spellings_of_two_days(tmp_path, header, form):
    found = played(tmp_path, table_of(f"{header};kW", form + ";{v}", TWO_DAYS), KEYS)
    assert (found.start, found.hours, found.values_kw) == ("2025-03-14 00:00", 48, TWO_DAYS)
    assert not found.warnings


@pytest.mark.parametrize(
    "form", ["{t:%H%M}", "{t.hour}{t:%M}", "{t:%H.%M}", "{t.hour},{t:%M}", "{t:%H:%M}-{e:%H:%M}", "{t:%Hh%M}"]
)
def test_clock_times_without_a_date(tmp_path, form):
    found = played(tmp_path, table_of("time;house", form + ";{v}", TWO_DAYS))
    assert (found.start, found.hours, found.values_kw) == ("00:00", 48, TWO_DAYS)


@pytest.mark.parametrize(
    ("heading", "minutes", "first"),
    [("Hora", 60, 1), ("hour", 60, 0), ("x", 60, 1), ("Settlement Period", 30, 1)],
)
def test_numbered_intervals_of_a_day(tmp_path, heading, minutes, first):
    count = 1440 // minutes
    rows = [f"{14 + i // count}/03/2025;{first + i % count};{TWO_DAYS[i]}" for i in range(2 * count)]
    found = played(tmp_path, "\n".join([f"Fecha;{heading};kW", *rows]), KEYS)
    assert (found.start, found.hours, found.values_kw) == ("2025-03-14 00:00", 48, TWO_DAYS[: 2 * count])


@pytest.mark.parametrize(
    ("heading", "stamp", "keys", "start"),
    [
        ("t", lambda t: f"{t.timestamp():.0f}000", "", "00:00+00:00"),
        (
            "t",
            lambda t: f"{t.timestamp():.0f}000000000",
            "time_zone: Europe/Berlin",
            "01:00+01:00[Europe/Berlin]",
        ),
        ("Time (UTC)", lambda t: f"{t:%F %R}", "time_zone: Europe/Berlin", "01:00+01:00[Europe/Berlin]"),
        ("utc_timestamp", lambda t: f"{t:%F %R}", "", "00:00+00:00"),
        ("Time (GMT+2)", lambda t: f"{t:%F %R}", "", "00:00+02:00"),
        ("Zeit [Europe/Vienna]", lambda t: f"{t:%F %R}", "", "00:00+01:00[Europe/Vienna]"),
        ("t", lambda t: f"{t:%F %R} CET", "", "00:00+01:00"),
        ("t", lambda t: f"{t:%F %T} -0500", "", "00:00-05:00"),
        ("t", lambda t: f"{t:%FT%T}-05:00", "", "00:00-05:00"),
        ("t", lambda t: f"{t:%d%m%y/%H%M}", "time_format: '%d%m%y/%H%M'", "00:00"),
        ("t", lambda t: f"{t:%c}", "time_format: '%a %b %d %H:%M:%S %Y'", "00:00"),
        ("t", lambda t: 25569 + t.timestamp() / 86400, "time_format: excel", "00:00"),
        ("t", lambda t: f"{t + timedelta(hours=1):%F %R}", "stamps: end", "00:00"),
        ("End", lambda t: f"{t:%F %R}", "stamps: start", "00:00"),
    ],
)
def test_zones_and_stated_keys(tmp_path, heading, stamp, keys, start):
    rows = [f"{stamp(FRIDAY.replace(hour=hour, tzinfo=UTC))};{hour}" for hour in range(4)]
    found = played(tmp_path, "\n".join([f"{heading};house", *rows]), keys)
    assert (found.start, found.hours, found.kwh) == (f"2025-03-14 {start}", 4, 6)


@pytest.mark.parametrize("form", ["{t:%F %R};{v}", "{t:%m/%d/%Y;%R};{v}", "{t:%R};{v}"])
@pytest.mark.parametrize("arrange", [list.reverse, random.Random(1).shuffle])
def test_rows_in_any_order(tmp_path, form, arrange):
    values = TWO_DAYS[: 96 if form.startswith("{t:%R") else 192]
    header, *rows = table_of("x;" * form.count(";") + "kW", form, values).splitlines()
    arrange(rows)
    assert played(tmp_path, "\n".join([header, *rows]), KEYS).values_kw == values


@pytest.mark.parametrize("order", ["%d/%m/%Y", "%m/%d/%Y"])
def test_days_that_follow_each_other_tell_which_is_the_month(tmp_path, order):
    table = table_of("time;house", "{t:" + order + " %R};{v}", TWO_DAYS, first=datetime(2025, 3, 4))
    assert played(tmp_path, table)[:2] == ("2025-03-04 00:00", 48)


def local_rows(day, count):
    first = datetime(*day, tzinfo=BERLIN).astimezone(UTC)
    return [((first + timedelta(minutes=30 * i)).astimezone(BERLIN), TWO_DAYS[i]) for i in range(count)]


@pytest.mark.parametrize("day", [(2024, 10, 27), (2024, 3, 31)])
@pytest.mark.parametrize(
    ("header", "form", "arrange"),
    [
        ("time", "{t:%F %R}", list),
        ("time", "{t:%F %R}", reversed),
        ("time", "{t:%F %R}", lambda rows: sorted(rows, key=lambda row: row[0].replace(tzinfo=None))),
        ("end", "{e:%F %R}", list),
        ("from;to", "{t:%F %R};{e:%F %R}", list),
        ("date;period", "{t:%F};{n}", list),
    ],
)
def test_the_clocks_change(tmp_path, day, header, form, arrange):
    rows = local_rows(day, 50 if day[1] == 10 else 46)
    numbers = {t.timestamp(): n for n, (t, _) in enumerate(rows, start=1)}
    lines = [
        form.format(t=t, e=t + timedelta(minutes=30), n=numbers[t.timestamp()]) + f";{v / 2}"
        for t, v in arrange(rows)
    ]
    found = played(tmp_path, "\n".join([f"{header};house (kWh)", *lines]), "time_zone: Europe/Berlin")
    assert (found.hours, found.values_kw) == (len(rows) / 2, TWO_DAYS[: len(rows)])


@pytest.mark.parametrize(
    ("table", "hours"),
    [
        ("time,house\n" + "".join(f"{t:%F %R},4\n" for t, _ in local_rows((2024, 10, 27), 10)), 5),
        ("time,house\n" + "".join(f"2024-11-03 0{hour}:00,4\n" for hour in "0112"), 4),
        ("d,Hora,house\n" + "".join(f"{27 + (i > 24)}/10/2024,{i % 25 + 1},4\n" for i in range(49)), 49),
        ("date,house\n01/03/2025,4\n02/03/2025,4\n", 48),
        ("time,house\n45730.5,4\n45730.75,4\n", 12),
        ("date,period,house\n2025-03-14,1,4\n2025-03-14,2,4\n", 1),
    ],
)
def test_what_is_left_open_opens_with_the_entry_that_is_printed(tmp_path, table, hours):
    assert played_as_told(tmp_path, refused(tmp_path, table))[1:3] == (hours, 4 * hours)


def test_of_two_time_columns_the_stated_one_counts(tmp_path):
    table = table_of("a;b;house", "{t:%F %R};{t:%Y-04-%d %R};{v}", (1, 2))
    assert played(tmp_path, table, "time: b, columns: {house: house}").start == "2025-04-14 00:00"


@pytest.mark.parametrize(
    "times",
    [
        ("100", "200", "300"),
        ("1.00", "2.00", "3.00"),
        ("0", "30", "100"),
        ("0", "0.3", "1"),
        ("0.10", "0.20"),
    ],
)
def test_seconds_are_not_taken_for_clock_times(tmp_path, times):
    grid = read(site_with(tmp_path, "time,house\n" + "".join(f"{each},1\n" for each in times))).grid
    assert (grid.scenario.start, grid.scenario.profiles[0].times_s) == (None, tuple(map(float, times)))


def test_a_day_that_ends_with_midnight_under_its_own_date(tmp_path):
    rows = [f"{14 + i // 24}.03.2025;{(i + 1) % 24:02}:00;{TWO_DAYS[i]}" for i in range(48)]
    found = played(tmp_path, "\n".join(["Datum;Zeit;kW", *rows]), KEYS)
    assert (found.start, found.hours, found.values_kw) == ("2025-03-14 00:00", 48, TWO_DAYS[:48])


def test_a_counter_is_read_at_its_stamps_though_they_are_ends(tmp_path):
    table = table_of("End;Counter kWh", "{t:%F %R};{v}", (100, 101, 103), minutes=60)
    assert played(tmp_path, table, "columns: {house: Counter kWh}")[:3] == ("2025-03-14 00:00", 2, 3)


def test_a_date_that_is_not_understood_is_not_dropped_in_silence(tmp_path):
    table = "d;t;kW\n" + "".join(f"{day}|03|25;{hour}:00;1\n" for day in (14, 17) for hour in (0, 8, 16))
    assert "'14|03|25' is not read as a date" in played(tmp_path, table, KEYS).warnings[0]
    assert played(tmp_path, table, f"{KEYS}, time: [d, t], time_format: '%d|%m|%y %H:%M'").hours == 96

"""Profiles with dates and zones, events, and the period that is asked for."""

import re
import tracemalloc
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import yaml

import evengrid
from evengrid.solving.steady_site import site_at
from evengrid.studying import timetable
from evengrid_grid.files.grid_file import grid_data
from tests.evengrid.studying.support import hourly, one_window, stiff_site
from tests.sites import BATTERY, CHARGER, GENERATOR, PV

BERLIN = ZoneInfo("Europe/Berlin")


def with_files(folder, *tables):
    """Each table is its entry's keys, its heading, and its rows."""
    data = grid_data(stiff_site(PV | {"available_kw": 0}, profiles=[]))
    data["scenario"] = {"profiles": [{"file": f"{i}.csv", **keys} for i, (keys, *_) in enumerate(tables)]}
    for i, (_, heading, rows) in enumerate(tables):
        (folder / f"{i}.csv").write_text("\n".join([f"time,{heading}", *(f"{at},{kw}" for at, kw in rows)]))
    (folder / "site.yaml").write_text(yaml.safe_dump(data))
    return folder / "site.yaml"


def hours_from(first, count):
    return [first.astimezone(UTC) + timedelta(hours=hour) for hour in range(count)]


def local_rows(day, count):
    moments = [each.astimezone(BERLIN) for each in hours_from(datetime(*day, tzinfo=BERLIN), count)]
    return [(f"{each:%d.%m.%Y %H:%M}", 80 if each.hour == 12 else 1) for each in moments]


@pytest.mark.parametrize(
    ("day", "hours", "offset"), [((2024, 3, 31), 23, "+02:00"), ((2024, 10, 27), 25, "+01:00")]
)
def test_a_day_on_which_the_clocks_change_has_its_true_hours(tmp_path, day, hours, offset):
    path = with_files(tmp_path, ({"time_zone": "Europe/Berlin"}, "B", local_rows(day, 48)))
    data = evengrid.study(path, "none", end=date(*day)).as_json()
    assert (data["hours"], data["time_zone"]) == (hours, "Europe/Berlin")
    assert data["controllers"]["none"]["load_kwh"] == 79 + hours
    assert data["controllers"]["none"]["max_at"] == f"{date(*day)}T12:00:00{offset}"
    assert evengrid.solve(path, at="12:00").max_loading > 1 > evengrid.solve(path, at="11:59").max_loading
    evengrid.write_grid(evengrid.read_grid(path), tmp_path / "saved.yaml")
    assert evengrid.study(tmp_path / "saved.yaml", "none", end=date(*day)).as_json() == data


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "if the clocks went back then, add time_zone"),
        ({"time_zone": "Europe/Berlim"}, "did you mean 'Europe/Berlin'"),
    ],
)
def test_an_hour_that_comes_twice_needs_its_zone(tmp_path, keys, words):
    with pytest.raises(evengrid.GridError, match=words):
        evengrid.read_grid(with_files(tmp_path, (keys, "B", local_rows((2024, 10, 27), 6))))


def test_files_in_different_zones_meet_at_the_same_moment(tmp_path):
    in_utc = [
        (each.isoformat(), 30 if each.hour == 10 else 0)
        for each in hours_from(datetime(2024, 6, 1, tzinfo=UTC), 22)
    ]
    path = with_files(
        tmp_path, ({}, "pv", in_utc), ({"time_zone": "Europe/Berlin"}, "B", local_rows((2024, 6, 1), 24))
    )
    with pytest.warns(
        evengrid.AssumptionWarning, match="0.csv begins at 2024-06-01 00:00.00:00, after another"
    ):
        study = evengrid.study(path, "none")
    series = study.controllers["none"].series
    assert (
        study.times[series.pv_kw.argmax()]
        == study.times[series.load_kw.argmax()]
        == "2024-06-01T12:00:00+02:00"
    )
    assert study.controllers["none"].overloaded_h == 0


def test_gaps_and_profiles_that_end_early_are_named(tmp_path):
    rows = [(each.isoformat(), 1) for each in hours_from(datetime(2024, 6, 1, tzinfo=UTC), 100)]
    notes = evengrid.study(
        with_files(tmp_path, ({}, "B", rows[:50] + rows[70:]), ({}, "pv", rows[:30])), "none"
    ).notes
    assert notes == [
        "the profiles have gaps, through which the last row holds; "
        "the longest is 21 h, from 2024-06-03 01:00",
        "these profiles end early, and their last row holds from then on: pv",
    ]


def test_every_value_is_what_the_plant_s_player_makes_of_the_scenario():
    profiles = [
        hourly(5, 20, 10, 30, bus="B"),
        hourly(0, 50, 20, device="pv", quantity="available_kw", between="linear"),
        hourly(10, 3, 30, device="charger", quantity="demand_kw"),
        {"device": "generator", "quantity": "schedule_kw", "times_s": [5000], "values": [70]},
    ]
    events = [
        {"at_s": 4000, "device": "charger", "demand_kw": 12, "ramp_s": 3000},
        {"at_s": 4500, "device": "battery", "schedule_kw": 3, "max_kw": 2},
        {"at_s": 9000, "bus": "A", "load_kw": 4, "load_kvar": 1},
        {"at_s": 9500, "device": "battery", "online": False},
    ]
    site = stiff_site(
        PV, BATTERY, CHARGER, GENERATOR, profiles=profiles, events=events, load_kw=10, load_kvar=4
    )
    times_s = list(range(0, 14_000, 700))
    inputs = one_window(site, times_s).inputs
    for row, t_s in enumerate(times_s):
        equipment = site_at(site, t_s).equipment
        offers = [each.offer for each in equipment.by_id.values()]
        assert inputs.online[row].tolist() == [each.online for each in equipment.by_id.values()]
        for name in ("load_kw", "load_kvar"):
            assert getattr(inputs, name)[row] == pytest.approx(getattr(equipment, name))
        for name in ("min_kw", "max_kw", "wish_kw"):
            assert np.nan_to_num(getattr(inputs, name)[row]) == pytest.approx(
                [getattr(each, name) for each in offers], abs=1e-4
            )


def three_days(start):
    return stiff_site(profiles=[hourly(*[1] * 72, bus="B")], scenario={"start": start})


@pytest.mark.parametrize(
    ("origin", "start", "end", "first", "hours"),
    [
        (None, "6:00", "24:00", "06:00:00", 18),
        (None, "22:00", "02:00", "22:00:00", 4),
        (None, "day 2", "day 2", "24:00:00", 24),
        ("06:00", "day 2 03:00", "36h", "27:00:00", 15),
        (None, "00:20", timedelta(hours=2), "00:20:00", 5 / 3),
        ("2024-06-01 00:00", "2024-06-02", "2024-06-02", "2024-06-02T00:00:00", 24),
        ("2024-06-01 00:00", datetime(2024, 6, 2, 12), "18:00", "2024-06-02T12:00:00", 6),
        ("2024-06-01 00:00+02:00", "2024-06-01T12:00Z", "2030-01-01", "2024-06-01T14:00:00+02:00", 58),
    ],
)
def test_the_period_is_the_one_asked_for(origin, start, end, first, hours):
    study = evengrid.study(three_days(origin), "none", start=start, end=end)
    assert (study.times[0], study.controllers["none"].load_kwh) == (first, pytest.approx(hours))


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"start": "noon"}, "--from must be a time such as"),
        ({"start": "2024-06-09"}, "the profiles run from 2024-06-01 00:00 to 2024-06-04 00:00"),
        ({"start": "2023-06-01"}, "before the scenario's start"),
        ({"start": "2024-06-03", "end": "2024-06-01"}, "is not after the start"),
        ({"end": "2024-02-30"}, "--to must be a time such as"),
        ({"step": "15"}, "--step must be a length such as 15min"),
        ({"step": "0s"}, "--step must be a length"),
        ({"step": "1e-9s"}, "259,200,000,000,000 steps"),
        ({"controllers": "newtn"}, "did you mean 'newton'"),
        ({"bus": "B"}, "--bus goes with --hosting"),
        ({"hosting": "pv", "bus": "C"}, "has no bus 'C'"),
        ({"hosting": "pv", "max_curtailment": 3}, "must be a share such as 0.03"),
    ],
)
def test_a_bad_request_is_refused(asked, words):
    with pytest.raises(evengrid.EvengridError, match=re.escape(words)):
        evengrid.study(three_days("2024-06-01 00:00"), **asked)


@pytest.mark.slow
def test_memory_grows_by_the_series_alone(monkeypatch):
    monkeypatch.setattr(timetable, "MOST_STEPS", 500)
    data = grid_data(evengrid.read_grid("farm"))
    data["buses"] += tuple({"id": f"spur{i}"} for i in range(40))
    data["lines"] += tuple(data["lines"][1] | {"to": f"spur{i}"} for i in range(40))
    site = evengrid.build_grid(data)
    peaks = []
    for step in ("80s", "16s"):
        tracemalloc.start()
        steps = len(evengrid.study(site, "none", step=step).edges_s)
        peaks.append((steps, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    more_steps, more_bytes = np.diff(peaks, axis=0)[0]
    assert more_bytes / more_steps < 400  # a loading for each line and a voltage for each bus would be 750

"""Outside commands, and lasting recordings, in virtual time."""

import csv
import gc
import json
import os
import random
import sys
from datetime import datetime, timedelta

import psutil
import pytest
from pytest import approx

import evengrid
from evengrid.dashboard.recorded import RecordedRun
from evengrid.runs import lasting
from evengrid.runs.day_folders import size_of
from evengrid.runs.lasting import LastingRecording, Observation
from evengrid_broker.protocol.telemetry import Notice
from evengrid_broker.protocol.wire import as_received
from evengrid_grid.errors import EvengridError
from evengrid_grid.files.grid_file import scenario_with_references, write_grid
from tests.gateway.rig import Rig, wired
from tests.sites import BATTERY, LINE, MAINS, PV, two_buses

EVENING = datetime.fromisoformat("2026-06-20T23:58:00+02:00")
DAY_S = 86_400


class Unattended(Rig):
    """Adds what the monitor's and the recorder's shells do, and polls as seldom as the site's file says."""

    recording = None
    repeats = True

    def command(self, name, kind="device", **fields):
        return self._monitor.command(self.now_s, kind, [name], fields)

    def _run_plant(self):
        super()._run_plant()
        self._plant_due_s *= self.configs[0].poll_s

    def _tick(self, gateway):
        self._monitor.overrides.expire(self.now_s)
        for override in self._monitor.overrides.in_force(self.now_s) * self.repeats:
            gateway.overrides.take(self.now_s, as_received(override))
        super()._tick(gateway)
        if self.recording:
            while self.notices:
                self.recording.note(Notice(t_s=0.0, kind="recovery", text=self.notices.pop(0)))
            moment = EVENING + timedelta(seconds=self.now_s)
            self.recording.add(Observation(moment, self.state, [None] * len(self.site.buses), set()))


def house(*devices, max_a=100, **more):
    site = two_buses(MAINS, PV | {"max_kvar": 0}, *devices, line=LINE | {"max_a": max_a}, load_kw=3)
    return wired(site, **more)


def export_kw(rig):
    return -rig.truth.devices["mains"].p_kw


def test_an_export_limit_from_outside_holds_until_it_expires_even_without_the_monitor():
    rig = Unattended(house())
    rig.run(60)
    free_kw = export_kw(rig)
    assert "mains max_export_kw=10 for 120 s" in rig.command("mains", max_export_kw=10.0, for_s=120.0)
    rig.run(20)
    assert 8 < export_kw(rig) <= 10 < 25 < free_kw
    assert [each.title for each in rig.summary.ac.gateways.overrides] == ["mains max_export_kw=10"]
    rig.start_gateways()
    rig.run(40)
    rig.repeats = False
    rig.run(55)
    assert 8 < export_kw(rig) <= 10
    rig.run(70)
    assert export_kw(rig) == approx(free_kw, abs=0.1)
    assert rig.summary.ac.gateways.overrides == []


def test_a_restarted_monitor_learns_the_commands_in_force_from_the_gateway():
    rig = Unattended(house())
    rig.run(10)
    rig.command("mains", max_export_kw=10.0, for_s=100.0)
    rig.run(30)
    rig._monitor = Unattended(house())._monitor
    rig.run(5)
    rig.start_gateways()
    rig.run(5)
    (override,) = rig.summary.ac.gateways.overrides
    assert override.left_s == approx(60, abs=2)


@pytest.mark.parametrize("stated_kw", [None, 2])
def test_a_schedule_from_outside_is_followed_and_then_the_file_holds_again(stated_kw):
    rig = Unattended(house(BATTERY | {"schedule_kw": stated_kw, "capacity_kwh": 100}))
    rig.run(30)
    rig.command("battery", schedule_kw=-6.0, for_s=60.0)
    assert rig.run(30).devices["battery"].p_kw == approx(-6, abs=0.05)
    rig.command("battery", scheduled=False, for_s=30.0)
    assert rig.run(25).devices["battery"].asked.p_kw is None
    assert rig.run(30).devices["battery"].asked.p_kw == (stated_kw and approx(stated_kw, abs=0.05))


def test_a_schedule_from_outside_yields_to_the_lines():
    rig = Unattended(house(BATTERY | {"capacity_kwh": 100, "cost": 0.01}, max_a=45))
    rig.run(60)
    rig.command("battery", schedule_kw=10.0)
    rig.run(30)
    assert rig.run_safely(30).devices["battery"].p_kw < 3


@pytest.mark.parametrize(
    ("name", "fields", "cause"),
    [
        ("B", {"kind": "load", "load_kw": 1.0}, "take only the mains'"),
        ("pv", {"available_kw": 1.0}, "take only the mains'"),
        ("mains", {"voltage_pu": 1.0}, "take only the mains'"),
        ("mains", {"for_s": 5.0}, "take only the mains'"),
        ("main", {"max_export_kw": 1.0}, "no device 'main'"),
        ("mains", {"max_export_kw": -1.0}, "max_export_kw"),
        ("mains", {"max_export_kw": float("nan")}, "max_export_kw"),
        ("mains", {"max_export_kw": 1.0, "for_s": float("nan")}, "for_s must be"),
        ("mains", {"max_export_kw": 1.0, "for_s": 1e5}, "for_s must be"),
        ("mains", {"max_export_kw": 1.0, "ramp_s": 5.0}, "no ramp_s"),
        ("battery", {"schedule_kw": 11.0}, "outside min_kw to max_kw"),
        ("battery", {"schedule_kw": 1.0}, "has no reading"),
    ],
)
def test_a_command_that_cannot_hold_is_refused(name, fields, cause):
    rig = Unattended(house(BATTERY))
    with pytest.raises(EvengridError, match=cause):
        rig.command(name, **fields)
    assert rig._monitor.overrides.in_force(0.0) == []


def test_a_gateway_that_only_reads_promises_nothing():
    rig = Unattended(house(), writes=False)
    rig.run(5)
    with pytest.raises(EvengridError, match="only reads"):
        rig.command("mains", max_export_kw=1.0)


def recorded(rig, folder, keep_mb=100, warn=pytest.fail):
    rig.recording = LastingRecording(rig.site, folder, keep_mb=keep_mb, warn=warn)
    return rig.recording.opened()


@pytest.mark.slow
def test_a_recording_goes_by_the_wall_clock_through_a_missing_reading_midnight_and_a_restart(tmp_path):
    rig = Unattended(house(max_a=30))
    with recorded(rig, tmp_path):
        rig.run(60)
        rig.type("unplug A-B")
        rig.run(20)
        rig.type("plug A-B")
        rig.run(220)
    rig.type("set B load_kw=9")
    with recorded(rig, tmp_path):
        with pytest.raises(EvengridError, match="another process"), recorded(Unattended(house()), tmp_path):
            pass
        rig.run(180)
    parts = sorted(str(path.relative_to(tmp_path).parent) for path in tmp_path.glob("*/*/run.json"))
    assert parts == ["2026-06-20/235800", "2026-06-21/000000"]

    first = evengrid.read_run(tmp_path / parts[0])
    assert (first.facts.complete, first.violations, first.lacks_readings) == (True, ["overloaded"], True)
    assert first.facts.peak.loading == approx(max(max(each.loadings) for each in first.assessments))
    with (tmp_path / parts[0] / "series.csv").open() as file:
        blind = [row for row in csv.DictReader(file) if not row["flow_kw/A/B"]]
    assert blind[0]["clock_time"].startswith("2026-06-20T23:59:0")
    assert all(row["device_kw/pv"] and not row["max_loading"] for row in blind)
    unread = [bool(frame.plant.gaps.lines) for frame in first.frames]
    series = evengrid.time_series(first)
    assert [each != each for each in series.max_loading] == unread
    page = RecordedRun(first)
    assert "readings missing" in page.description()["recording"]["violations"]
    assert page.frame(unread.index(True))["why"] is None

    quiet = evengrid.read_run(tmp_path / parts[1])
    assert (quiet.violations, quiet.lacks_readings) == ([], False)
    assert len(quiet.frames) < 30
    assert evengrid.read_run(tmp_path).facts.started == "2026-06-21T00:03:00+02:00"

    day = evengrid.study(tmp_path / "2026-06-21", controllers=["none"]).as_json()
    assert day["controllers"]["none"]["load_kwh"] == approx((3 * 3 + 3 * 9) / 60, rel=0.02)


def test_a_disk_that_fails_is_reported_and_tried_again(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    rig = Unattended(house())
    warnings = []
    with recorded(rig, tmp_path, warn=warnings.append):
        rig.run(5)
        with monkeypatch.context() as patch:
            patch.setattr(lasting._Part, "_write", full)
            rig.run(130)
        rig.run(70)
    assert [each[:13] for each in warnings] == ["NOT RECORDING", "recording aga"]
    assert evengrid.read_run(tmp_path).frames


def test_a_recording_touches_no_folder_but_its_own(tmp_path):
    (tmp_path / "2020-01-01").mkdir()
    rig = Unattended(house())
    with pytest.raises(EvengridError, match="is in use"), recorded(rig, tmp_path):
        pass
    with pytest.raises(EvengridError, match="needs --keep-mb 2 or more"):
        recorded(rig, tmp_path, keep_mb=0.1)


@pytest.mark.slow
@pytest.mark.timeout(0)
def test_a_week_with_daily_faults_keeps_memory_and_disk_bounded(tmp_path, monkeypatch):
    """It polls every two minutes. EVENGRID_WEEK_POLL_S=1 gives the real rate, and -s shows the figures."""
    poll_s = float(os.environ.get("EVENGRID_WEEK_POLL_S", 120))
    monkeypatch.setattr(lasting, "LONGEST_SILENCE_S", 60 * poll_s)
    rig = Unattended(house(max_a=30, control={"interval_s": poll_s}))
    rng = random.Random(0)
    days = []

    def hours(count):
        for _ in range(4 * count):
            rig.type(f"set pv available_kw={rng.uniform(5, 35)}")
            rig.run(900)
            del rig.written[:], rig.emulator.plant.notices[:]
            assert size_of(tmp_path) <= 2e6

    with recorded(rig, tmp_path, keep_mb=2):
        for _ in range(7):
            for name in ("A-B", "pv"):
                rig.type(f"unplug {name}")
                hours(1)
                rig.type(f"plug {name}")
                hours(3)
            rig.silenced.add("B")
            hours(1)
            rig.silenced.clear()
            rig.command("mains", max_export_kw=10.0, for_s=3600.0)
            hours(15)
            assert rig.truth.violations == []
            gc.collect()
            memory_mb = psutil.Process().memory_info().rss / 1e6
            days.append({"blocks": sys.getallocatedblocks(), "mb": memory_mb, "disk": size_of(tmp_path)})
    print(json.dumps(days))
    assert days[-1]["blocks"] - days[1]["blocks"] < 1000  # one for each poll would be 3,600
    assert not (tmp_path / "2026-06-21" / "000000").exists()
    assert len(list(tmp_path.glob("*/profile.csv"))) >= 7


@pytest.mark.parametrize("name", ["copy.yaml", "copy.json"])
def test_a_copy_of_a_site_refers_to_its_profile_files(tmp_path, name):
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "day.csv").write_text("time;B\n06:00;1,5\n07:00;2,75\n")
    scenario = {"speed_up": 60, "profiles": [{"file": "day.csv", "scale": 2}]}
    path = tmp_path / "own" / "site.yaml"
    write_grid(two_buses(MAINS), path, scenario=scenario)
    site = evengrid.read_grid(path)
    referring = scenario_with_references(path, seen_from=tmp_path, encoding=None)
    write_grid(site, tmp_path / name, scenario=referring)
    assert evengrid.read_grid(tmp_path / name) == site
    assert (site.scenario.profiles[0].values_kw, referring["profiles"][0]["file"]) == (
        (3, 5.5),
        "own/day.csv",
    )

"""`--set`, `--vary`, several sites, a user's own law, and the result as a workbook and a data frame."""

import json
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.studying import simulated_agents
from evengrid_grid.files.grid_file import grid_data
from tests.evengrid.studying.support import RATED_KW, STIFF, hourly, stiff_site
from tests.sites import BATTERY, PV

SUNNY = [hourly(0, 100, 80, device="pv", quantity="available_kw")]
BIG_PV = PV | {"rated_kva": 100, "max_kvar": 0}


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = stiff_site(BIG_PV, BATTERY, profiles=SUNNY, scenario={"start": "2024-06-21 10:00[Europe/Berlin]"})
    evengrid.write_grid(site, "site.yaml")
    return site


def printed(capsys, *words):
    assert main([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_each_variant_is_the_study_of_a_file_that_was_edited_so(site, capsys):
    words = ["study", "site.yaml", "--controller", "newton", "--set", "B-A.max_a=110"]
    found = printed(capsys, *words, "--vary", "battery.capacity_kwh=5,20", "--vary", "control.limit=0.8,1")
    assert [each["set"] for each in found["variants"]] == [
        {"B-A.max_a": 110, "battery.capacity_kwh": kwh, "control.limit": limit}
        for kwh in (5, 20)
        for limit in (0.8, 1)
    ]
    data = grid_data(site) | {"lines": [STIFF | {"max_a": 110}], "control": {"limit": 0.8}}
    data["devices"][2]["capacity_kwh"] = 20
    edited = evengrid.study(evengrid.build_grid(data), "newton")
    assert found["variants"][2]["controllers"] == edited.as_json()["controllers"]
    assert len({each["controllers"]["newton"]["curtailed_kwh"] for each in found["variants"]}) == 4


def test_a_tie_closes_as_another_line_opens(capsys):
    lines = [STIFF, STIFF | {"from": "B", "to": "C.1"}, STIFF | {"to": "C.1", "closed": False}]
    data = grid_data(evengrid.read_grid("site.yaml")) | {"lines": lines}
    data["buses"] = [*data["buses"], {"id": "C.1", "load_kw": 30}]
    evengrid.write_grid(evengrid.build_grid(data), "ring.yaml")
    words = ["study", "ring.yaml", "--controller", "none", "--vary"]
    found = printed(capsys, *words, "A-C.1.closed,B-C.1.closed=[false,true],[true,false]")
    assert [each["controllers"]["none"]["lines"][2]["max_loading"] for each in found["variants"]] == [
        0,
        approx(30 / RATED_KW, rel=1e-3),
    ]
    assert main([*words, "A-C.1.closed=false,true"]) == 2
    assert "with A-C.1.closed=true: " in capsys.readouterr().err


def test_another_cable_replaces_all_that_described_the_old_one():
    changes = {"A-B.cable": "NAYY 4x150", "A-B.length_m": 100}
    (line,) = evengrid.read_grid("site.yaml", set=changes).lines
    assert (line.r_ohm, line.max_a, line.rated_a > 200) == (None, None, True)
    with pytest.warns(evengrid.AssumptionWarning, match="leaves the line's max_a at 100 A"):
        evengrid.read_grid("site.yaml", set={"A-B.mm2": 95, "A-B.metal": "al", "A-B.length_m": 100})


@pytest.mark.parametrize(
    ("change", "said"),
    [("pv.available_kw=5", "a profile drives pv.available_kw"), ("battery.max_kw=50", "rated_kva of 12")],
)
def test_a_change_that_does_less_than_it_seems_to_is_warned_of(change, said, capsys):
    assert main(["solve", "site.yaml", "--set", change]) == 0
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--set batery.soc=1", "no bus, line or device 'batery'; did you mean 'battery'?"),
        ("--set battery.capacity=1", "did you mean 'capacity_kwh'?"),
        ("--vary battery.soc=0.5,7", "with battery.soc=7: soc: a charge must be from 0 to 1"),
        ("--set battery.soc=1 --vary battery.soc=0,1", "both set and varied"),
        ("--vary battery.soc,pv.cost=0,1", "a list of 2 values"),
        ("--limit 1 --vary control.limit=0.8,0.9", "give one of them"),
        (f"--vary pv.cost={'1,' * 15}1 --vary battery.cost={'1,' * 15}1", "more than 200 variants"),
        ("--controller secondary", "a study has the controllers"),
    ],
)
def test_a_bad_variant_is_refused_before_any_work(words, said, capsys):
    assert main(["study", "site.yaml", *words.split()]) == 2
    assert said in capsys.readouterr().err


def test_several_sites_share_one_table(site):
    Path("=b.yaml").write_text(Path("site.yaml").read_text().replace("max_a: 100", "max_a: 200"))
    both = evengrid.study(["site.yaml", "=b.yaml"], "none")
    assert [(each.label, each.controllers["none"].overloaded_h) for each in both.variants] == [
        ("site.yaml", 2),
        ("=b.yaml", 0),
    ]
    assert both.to_frame().variant.unique().tolist() == ["site.yaml", "./=b.yaml"]


def test_python_has_the_names_of_the_json_and_a_data_frame(site):
    study = evengrid.study(site, "newton", hosting="pv")
    data = study.as_json()
    result = study.controllers["newton"]
    for found, keys in ((study, data), (result, data["controllers"]["newton"])):
        for key in keys.keys() - {"controllers", "hosting", "devices"}:
            assert getattr(found, key) == keys[key]
    assert result.devices["pv"].curtailed_kwh == result.curtailed_kwh > 0
    assert not hasattr(result, "curtailed")
    frame = study.to_frame()
    assert frame.time[0].isoformat() == "2024-06-21T10:00:00+02:00"
    assert frame.hours @ frame.curtailed_kw == approx(result.curtailed_kwh)


def test_xlsx_is_a_workbook_that_replaces_only_its_like(capsys):
    words = ["study", "site.yaml", "--controller", "none", "--csv", "out.xlsx"]
    assert main(words) == main(words) == 0
    book = openpyxl.load_workbook("out.xlsx")
    headings, *rows = book.active.values
    assert rows[4][:3] == (datetime(2024, 6, 21, 11), 0.25, "none")
    assert rows[4][headings.index("pv_kw")] == 100
    book.create_sheet("my notes")
    book.save("out.xlsx")
    assert main(words) == 2
    assert "is no study's output" in capsys.readouterr().err


class Halving(evengrid.Law):
    def decide(self, view):
        pv = view.meter.ac.devices.get("pv")
        return evengrid.Decision(devices={"pv": evengrid.DeviceSetPoint(p_kw=pv.wish_kw / 2)} if pv else {})


class Restless(evengrid.Law):
    def decide(self, view):
        asked = {"pv": evengrid.DeviceSetPoint(p_kw=10.0 * (int(view.now_s) % 2))}
        return evengrid.Decision(
            devices=asked if view.meter.ac.devices.get("pv") else {}, wake_s=view.now_s + 0.5
        )


def test_a_user_s_own_law_runs_through_its_agents(site):
    (result,) = evengrid.study(site, Halving, step="1h").controllers.values()
    assert result.series.pv_kw == approx([0, 50, 40], abs=0.1)
    assert (result.curtailed_kwh, result.violations) == (approx(90, abs=0.2), [])


def test_a_law_that_never_rests_has_no_steady_state(site, monkeypatch):
    monkeypatch.setattr(simulated_agents, "LONGEST_S", 10)
    (result,) = evengrid.study(site, Restless, step="1h").controllers.values()
    assert result.unsettled_h == 2


@pytest.mark.slow
def test_exact_carries_the_battery_s_charge_from_step_to_step(site):
    exact = evengrid.study(site, "exact").controllers["exact"]
    assert exact.series.max_loading.max() < 1.005
    assert exact.devices["battery"].left_kwh == approx(10, abs=0.01)
    assert exact.battery_charged_kwh == approx(5 / 0.9, abs=0.05)


SCRIPT = """
import os, evengrid
from evengrid.studying import workers

workers.WORTH_PROCESSES = 0
HOME = os.getpid()

class Elsewhere(evengrid.Law):
    def decide(self, view):
        assert os.getpid() != HOME
        return evengrid.Decision()

found = evengrid.study("site.yaml", Elsewhere, step="1h", vary={"A-B.max_a": [100, 200]})
print([each.overloaded_h for variant in found.variants for each in variant.controllers.values()])
"""


@pytest.mark.slow
def test_variants_run_in_other_processes_from_a_script_without_a_main_guard():
    Path("plain.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "plain.py"], capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("[2.0, 0.0]\n", "")


def test_wind_and_hydro_are_not_called_pv():
    devices = [BIG_PV | {"kind": "wind"}, BIG_PV | {"id": "mill", "kind": "hydro"}]
    study = evengrid.study(stiff_site(*devices, profiles=SUNNY), "none", hosting="pv")
    assert "every hydro and wind system is scaled" in study.hosting.how
    assert "PV" not in str(study)

"""SimBench's own year, with pandapower as the referee."""

import copy
import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import simbench

import evengrid
from benchmarks.simbench_referee import misses
from evengrid.cli.main import main
from evengrid_importers.simbench import reader

CODE = "1-LV-rural1--2-sw"
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def net():
    net = simbench.get_simbench_net(CODE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "net_of_code", lambda code: net)
        yield net


@pytest.mark.slow
def test_a_week_in_may_is_kept_within_limits_and_agrees_with_pandapower(net):
    study = evengrid.study(
        CODE, ["none", "newton"], ac=True, start="2016-05-16", end="2016-05-22", detail=True
    )
    none, newton = study.controllers.values()
    assert study.times[0] == "2016-05-16T00:00:00+02:00"
    stated = datetime.strptime(net.profiles["load"].time[none.worst_loading.t_s / 900], "%d.%m.%Y %H:%M")
    assert none.violations[0].endswith(f"at {stated:%Y-%m-%d %H:%M}")
    assert newton.violations == []
    assert newton.series.max_loading.max() == pytest.approx(0.9, abs=1e-3)
    for name in study.controllers:
        assert max(misses(net, study, name, [1, 100, none.series.max_loading.argmax()])) < 1e-4


@pytest.mark.slow
def test_the_year_s_shapes_give_what_importing_one_day_gives(net, monkeypatch):
    changed = copy.deepcopy(net)
    changed.profiles["renewables"].iloc[:, 1:] -= 0.01  # as an idle wind turbine's does
    monkeypatch.setattr(reader, "net_of_code", lambda code: changed)
    of_year = evengrid.study(CODE, "none", ac=True, flexible=True, start="2016-10-30", end="2016-10-30")
    of_day = evengrid.study(CODE, "none", ac=True, flexible=True, day="2016-10-30")
    assert of_year.times == of_day.times
    assert len(of_day.times) == 100
    for name in ("load_kw", "flexible_kw", "pv_kw"):
        one, other = (getattr(each.controllers["none"].series, name) for each in (of_year, of_day))
        assert np.ptp(one) > 1
        assert one == pytest.approx(other, abs=1e-4)


@pytest.mark.slow
def test_solve_at_a_date_takes_that_day(net, capsys):
    assert main(["solve", CODE, "--ac", "--at", "2016-05-20 13:00", "--json"]) == 0
    data = json.loads(capsys.readouterr().out)
    assert data["clock_time"] == "2016-05-20T13:00:00+02:00"
    assert (data["max_loading"], data["curtailed_kw"] > 50) == (pytest.approx(0.9, abs=1e-3), True)


def test_without_ac_it_says_what_to_add(net, capsys):
    assert main(["study", CODE]) == 2
    assert "a study needs a site on AC physics; add --ac" in capsys.readouterr().err


@pytest.mark.slow
def test_an_imported_grid_keeps_its_year_which_can_be_edited(net, tmp_path, monkeypatch, capsys):
    short = copy.deepcopy(net)
    short.profiles = {
        kind: each.iloc[8256:8540].reset_index(drop=True) for kind, each in net.profiles.items()
    }
    short.profiles["renewables"].iloc[:, 1:] -= 0.01
    monkeypatch.setattr(reader, "net_of_code", lambda code: short)
    path = tmp_path / "rural.yaml"
    assert main(["import", CODE, "--ac", "-o", str(path)]) == 0
    direct, saved = (evengrid.study(each, ["none", "fallback"], ac=True) for each in (short, path))
    assert saved.times == direct.times
    assert saved.times[8] == "2016-03-27T03:00:00+02:00"
    for name, result in saved.controllers.items():
        for key in ("load_kw", "pv_kw", "max_loading"):
            wanted = getattr(direct.controllers[name].series, key)
            assert getattr(result.series, key) == pytest.approx(wanted, abs=1e-3)

    table = tmp_path / "rural-year.csv"
    shapes = pd.read_csv(table)
    shapes[[each for each in shapes if each.startswith("PV")]] /= 2
    shapes.to_csv(table, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    halved = evengrid.study(path, "none").controllers["none"]
    assert halved.pv_kwh == pytest.approx(direct.controllers["none"].pv_kwh / 2, rel=1e-6)
    table.unlink()
    assert main(["solve", str(path)]) == 0
    assert main(["study", str(path)]) == 2
    assert "rural.yaml: year.file: there is no file" in capsys.readouterr().err

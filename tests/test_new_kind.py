"""A made-up kind of device gets everywhere by one class and one registration.

A real one would be that class in a module of `evengrid_grid/devices/`, and its name in `registry.BUILT_IN`.
"""

import math
from typing import Annotated, Literal

import pytest
from msgspec import json
from pydantic import Field
from pytest import approx

import evengrid
from evengrid.cli.main import main
from evengrid.dashboard.recorded import RecordedRun
from evengrid_broker.protocol.wire import Incoming
from evengrid_grid.devices.kind import Converter, PowerRange, Values
from evengrid_grid.devices.registry import registered
from evengrid_grid.fields import NonNegative
from evengrid_grid.files.grid_file import grid_data
from evengrid_grid.files.schema import grid_schema
from evengrid_grid.numeric import smaller
from evengrid_plant.commands import obey
from evengrid_plant.core import Plant


class WindTurbine(Converter):
    """A wind turbine. It loses a share of the wind to its neighbours, and stands still in a light one."""

    role = "pv"
    quantities = ("available_kw", "schedule_kvar")
    ambient = ("available_kw",)
    default_cost = 1.0

    kind: Literal["tidal"]
    available_kw: NonNegative = 0.0
    """The power of the undisturbed wind."""
    wake_loss: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of that power that never reaches it."""
    cut_in_kw: NonNegative = 0.0
    """It delivers nothing below this power."""

    def power_range(self, values: Values) -> PowerRange:
        most_kw = smaller(values["available_kw"] * (1 - self.wake_loss), self.rated_kva)
        most_kw = most_kw * (most_kw >= self.cut_in_kw)
        return PowerRange(min_kw=0.0, max_kw=most_kw, wish_kw=most_kw)


SITE = """
format: 2
voltage_kv: 0.4
buses: [{id: A}, {id: B}]
lines: [{from: A, to: B, max_a: 100, r_ohm: 0.0001, x_ohm: 0.00001}]
devices:
  - {id: mains, bus: A, kind: grid}
  - {id: mill, bus: B, kind: tidal, rated_kva: 120, available_kw: 100, wake_loss: 0.1, cut_in_kw: 5}
  - {id: vane, bus: A, kind: tidal, rated_kva: 3, available_kw: 4}
control: {law: newton, limit: 1}
scenario:
  speed_up: 360
  duration_s: 30
  profiles: [{device: mill, quantity: available_kw, times_s: [0, 10, 20], values: [5.4, 50, 100]}]
"""
LINE_KW = math.sqrt(3) * 0.4 * 100
WISHES_KW = [0, 45, 90]
"""The mill's wish in each of the three hours. In the first, the wake takes it below its cut-in."""
ALLOWED_KW = [0, 45, LINE_KW]


@pytest.fixture
def path(tmp_path):
    file = tmp_path / "hill.yaml"
    file.write_text(SITE, encoding="utf-8")
    return file


@pytest.fixture
def site(path):
    with registered(WindTurbine):
        yield evengrid.read_grid(path)


@pytest.fixture
def run(site):
    return evengrid.simulate(site, sample_s=1)


@pytest.mark.slow
def test_no_other_test_sees_the_kind(path):
    with registered(WindTurbine):
        assert "WindTurbine" in grid_schema()["definitions"]
    assert "WindTurbine" not in grid_schema()["definitions"]
    with pytest.raises(
        evengrid.GridError, match=r"unknown kind 'tidal'; the kinds are grid, pv, .*, charger$"
    ):
        evengrid.read_grid(path)


def test_a_kind_must_suit_its_role_and_have_a_name_of_its_own(site):
    class Flywheel(WindTurbine):
        role = "battery"

    with pytest.raises(TypeError, match="must derive from Battery"), registered(Flywheel):
        pass
    with pytest.raises(ValueError, match="registered already"), registered(WindTurbine):
        pass


def test_its_own_keys_are_read_checked_and_written_back(site, path):
    assert (site.devices[1].cut_in_kw, site.devices[1].role) == (5, "pv")
    assert evengrid.build_grid(grid_data(site)) == site
    path.write_text(SITE.replace("cut_in_kw", "cutin_kw"), encoding="utf-8")
    with pytest.raises(evengrid.GridError, match=r"unknown key 'cutin_kw'.*cut_in_kw") as refusal:
        evengrid.read_grid(path)
    assert refusal.value.path == ("devices", 1, "cutin_kw")


def test_commands_reach_it(site):
    plant = Plant(site)
    plant.start()
    topic = "evengrid/hill/cmd/device/mill"
    assert obey(plant, Incoming(topic, b'{"available_kw": 20}', False)).accepted
    assert plant.summary().ac.devices["mill"].p_kw == approx(18)
    refusal = obey(plant, Incoming(topic, b'{"demand_kw": 20}', False))
    assert not refusal.accepted
    assert "is of kind tidal" in refusal.reason


def test_solve_curtails_it_to_its_line(site, path, capsys):
    solution = evengrid.solve(site)
    assert solution.violations == []
    assert (solution.devices["mill"].p_kw, solution.curtailed_kw) == approx((LINE_KW, 90 - LINE_KW), abs=0.02)
    assert main(["solve", str(path)]) == 0
    rows = [line.split()[:5] for line in capsys.readouterr().out.splitlines()]
    assert ["mill", "tidal", "90.00", "69.28", "69.28"] in rows


def test_the_agents_curtail_it_and_a_study_agrees_with_the_plant(site, run):
    study = evengrid.study(site, ["none", "newton"], step="1h", detail=True)
    free, steered = study.controllers.values()
    readings = [run.frames[t_s].plant.devices[1] for t_s in (9, 19, 29)]
    assert [each.wish_kw for each in readings] == approx(WISHES_KW)
    assert [each.p_kw for each in readings] == approx(ALLOWED_KW, abs=0.05)
    assert free.detail.p_kw[:, 1] == approx(WISHES_KW)
    assert free.detail.p_kw[:, 2] == approx([3, 3, 3])
    assert steered.detail.p_kw[:, 1] == approx(ALLOWED_KW, abs=0.05)
    assert (free.overloaded_h, steered.overloaded_h) == (1, 0)
    assert steered.curtailed_kwh == approx(90 - LINE_KW, abs=0.05)
    assert run.facts.ac.curtailed_kwh == approx(steered.curtailed_kwh, rel=0.05)
    assert steered.imbalance_kwh == approx(0, abs=1e-6)
    energy = steered.as_json()["devices"]["mill"]
    assert (energy["kind"], energy["available_kwh"]) == ("tidal", approx(sum(WISHES_KW)))
    assert ["mill", "(tidal)", "0.0", "20.7"] in [line.split()[:4] for line in str(study).splitlines()]


def test_a_study_of_an_island_applies_its_rule_once(site):
    data = grid_data(site)
    battery = {"id": "store", "bus": "A", "kind": "battery", "min_kw": -200, "max_kw": 200, "rated_kva": 250}
    battery |= {"capacity_kwh": 1000, "forming": True, "droop_kw_per_hz": 500}
    island = evengrid.build_grid(data | {"devices": [battery, *data["devices"][1:]]})
    result = evengrid.study(island, "none", step="1h", detail=True).controllers["none"]
    assert result.detail.p_kw[:, 1] == approx(WISHES_KW)


def test_the_page_shows_it_by_its_own_kind(run):
    source = RecordedRun(run)
    described = json.decode(json.encode(source.description()))["devices"][1]
    assert (described["id"], described["kind"], described["role"]) == ("mill", "tidal", "pv")
    shown = json.decode(json.encode(source.frame(29)))["moment"]["plant"]["ac"]["devices"][1]
    assert (shown["kind"], shown["acts_as"], shown["p_kw"]) == ("tidal", "pv", approx(LINE_KW, abs=0.05))

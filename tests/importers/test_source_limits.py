"""Sources keep their limits, the external grid is large enough and free, and its absence is explained."""

import re

import pandapower as pp
import pytest
from pandapower.control import Characteristic
from pytest import approx

import evengrid
from evengrid_grid.files.grid_file import grid_data
from tests.harness import with_loads
from tests.importers.support import (
    CASE,
    add_trafo,
    command,
    devices_of,
    imported,
    low_voltage_bus,
    noted,
    read,
    refusal,
    saved,
    site_of,
    solved,
)

DIESEL = """mpc.baseMVA = 1;
mpc.bus = [1 3 0.09 0 0 0 1 1 0 0.4 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 0.4 1 1.1 0.9];
mpc.gen = [1 0 0 1 -1 1 1 1 0.05 0; 2 0 0 1 -1 1 1 1 0.06 0];
mpc.branch = [1 2 0.01 0.01 0 0.03 0 0 0 0 1];
"""
"""A reference unit of 50 kW beside 90 kW of load, and an idle one of 60 kW behind a line of 30 kW."""
AC = pytest.mark.parametrize("ac", [False, True])


def json_of(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def test_a_reference_unit_keeps_its_limit_and_the_overload_shows(tmp_path, capsys):
    path = saved(tmp_path, "case.m", DIESEL)
    reading = read(path)
    assert {bus: each.p_kw for bus, each in reading.grid.suppliers.items()} == {"1": 50, "2": 40}
    assert noted(reading, "gen 1 is held to its limit of 50 kW, not 90 kW")
    assert solved(capsys, path)["max_loading"] == approx(40 / 30)
    assert devices_of(read(path, ac=True).grid)["gen 1"].max_import_kw == 50


def test_a_reference_unit_that_nothing_helps_leaves_a_shortfall(tmp_path, capsys):
    path = saved(tmp_path, "case.m", DIESEL + "mpc.gen(2, 9) = 0.01;")
    assert noted(read(path), "30 kW too little supply")
    assert solved(capsys, path)["shortfall_kw"] == approx(30)
    assert solved(capsys, path, "--supplier", "1=100")["shortfall_kw"] == 0


@pytest.mark.slow
def test_the_ac_check_says_when_losses_take_the_slack_beyond_its_limit(net, tmp_path, capsys):
    net.ext_grid.in_service = False
    pp.create_gen(net, 10, 0.1, slack=True, min_p_mw=0, max_p_mw=0.6)
    pp.create_storage(net, 30, 0, 1, min_p_mw=-0.4, max_p_mw=0.4)
    path = json_of(net, tmp_path)
    assert solved(capsys, path)["outputs_kw"] == approx({"A": 600, "C": 400})
    _, out, _ = command(capsys, "solve", path, "--check-ac")
    assert re.search(r"supplier at A must deliver 600.36\d* kW, beyond its limit of 600 kW", out)
    assert out.splitlines()[-1].startswith("Warning: ")


def test_a_limit_on_export_is_kept(net):
    net.ext_grid["min_p_mw"] = -0.2
    pp.create_sgen(net, 20, 1.5)
    suppliers = imported(net).grid.suppliers
    assert (suppliers["A"].min_kw, suppliers["A"].p_kw, suppliers["B"].p_kw) == approx((-200, -200, 1200))


@AC
def test_an_output_beyond_a_units_limits_yields_to_them(tmp_path, ac):
    text = CASE + "mpc.gen(2:3, :) = [2 0.08 0 0 0 1 1 1 0.05 0; 3 0 0 0 0 1 1 1 0.05 0.02];"
    reading = read(saved(tmp_path, "case.m", text), ac=ac)
    units = reading.grid.devices if ac else reading.grid.suppliers.values()
    assert [(each.min_kw, each.max_kw) for each in list(units)[1:]] == [(0, 50), (20, 50)]
    assert noted(reading, "gen 2 at 50 kW, not 80 kW", "gen 3 at 20 kW, not 0 kW")


@AC
def test_limits_that_are_both_zero_are_named_and_crossed_ones_refused(tmp_path, ac):
    text = CASE + "mpc.gen(2, :) = [2 0.08 0 0 0 1 1 1 0 0];"
    assert noted(read(saved(tmp_path, "case.m", text), ac=ac), "both 0", "gen 2")
    path = saved(tmp_path, "case.m", text + "mpc.gen(2, 10) = 0.01;")
    assert "the minimum of gen 2 is 10 kW above its maximum" in refusal(path, ac=ac)


def test_the_external_grid_of_an_unloaded_net_can_fill_its_transformer(net):
    net.load.p_mw = 0.0
    add_trafo(net, 30, low_voltage_bus(net, p_mw=0))
    solution = evengrid.solve(with_loads(imported(net).grid, {"D": 440}))
    assert (solution.max_loading, solution.frequency_offset_hz, solution.redispatch_kw) == approx((1.1, 0, 0))


@pytest.mark.parametrize("law", ["exact", "central"])
def test_pv_stays_when_an_imported_grid_loses_load(tmp_path, law):
    saved(tmp_path, "lines.csv", "from,to,capacity_kw\ngrid,house,69\nhouse,pv,69\n")
    path = saved(
        tmp_path, "buses.csv", "id,load_kw,p_kw,max_kw,external\ngrid,,,,yes\nhouse,20,,,\npv,,20,20,\n"
    )
    grid = with_loads(evengrid.build_grid(grid_data(read(path).grid)), {"house": 2})
    final = evengrid.simulate(evengrid.with_settings(grid, limit=0.9), law, duration_s=3).final
    assert final.setpoints_kw == approx({"grid": -18, "pv": 20})
    assert final.redispatch_kw == approx(0)


def test_a_generator_beside_the_external_grid_is_written_back_unmoved(net, tmp_path, capsys):
    pp.create_sgen(net, 10, 0.5, min_p_mw=0, max_p_mw=0.5)
    pp.create_sgen(net, 30, 0, min_p_mw=0, max_p_mw=1)
    solved(capsys, json_of(net, tmp_path), "--write-back", tmp_path / "back.json")
    assert list(pp.from_json(str(tmp_path / "back.json")).sgen.p_mw) == approx([0.5, 1])


def test_a_controllable_load_is_named_or_becomes_a_device(net):
    pp.create_load(net, 20, 0.09, name="boiler", controllable=True, min_p_mw=0.01, max_p_mw=0.09)
    assert noted(imported(net), "controllable loads are fixed", "--ac", "boiler")
    boiler = devices_of(site_of(net).grid)["boiler"]
    assert (boiler.kind, boiler.demand_kw, boiler.floor_kw) == ("load", 90, 10)


@AC
def test_a_missing_external_grid_is_explained(net, tmp_path, ac):
    net.bus.loc[10, "in_service"] = False
    cause = "ext_grid 0 is at bus 10 (A), which is out of service, so"
    assert f"{cause} nothing supplies" in refusal(json_of(net, tmp_path), ac=ac)
    pp.create_sgen(net, 30, 0.02)
    assert f"{cause} the island" in refusal(json_of(net, tmp_path), ac=ac)
    net.bus.in_service = True
    net.ext_grid.in_service = False
    assert "ext_grid 0 is out of service, so" in refusal(json_of(net, tmp_path), ac=ac)


@AC
def test_a_reference_unit_that_is_off_supplies_nothing(tmp_path, ac):
    path = saved(tmp_path, "case.m", DIESEL + "mpc.gen(1, 8) = 0;")
    assert re.search(
        r"gen 1 at the reference bus 1 is out of service.* 30 kW too little", refusal(path, ac=ac)
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_ac_check_follows_an_older_tap_characteristic_and_names_what_it_omits(net, tmp_path, capsys):
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=1)
    net.trafo = net.trafo.drop(columns="tap_dependency_table")
    net.trafo["tap_dependent_impedance"] = True
    net.trafo["vk_percent_characteristic"] = Characteristic(net, [-2, 0, 2], [5, 6, 16]).index
    pp.runpp(net, numba=False)
    pp.set_user_pf_options(net, trafo_model="pi")
    checked = solved(capsys, json_of(net, tmp_path), "--check-ac")["ac"]
    assert checked["min_voltage_pu"] == approx(net.res_bus.vm_pu.min(), abs=1e-7)
    assert "this power flow does not apply the file's own options: trafo_model 'pi'" in checked["warnings"]

"""`--write-back` for sites, and after a run. pandapower's power flow on the copy must be ours."""

import json

import pandapower as pp
import pytest
import yaml

from benchmarks.agreement import imported_site, net_gaps
from benchmarks.agreement import solved as with_results
from evengrid import solve, with_settings
from evengrid.ac_check.write_back import WriteBack
from tests.importers.random_nets import random_net
from tests.importers.support import CASE, add_line, command, saved

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def source(net, tmp_path):
    """Its PV raises the voltage at C by several percent, and a tie from A to C is open."""
    net.line["length_km"] = 20.0
    pp.create_sgen(net, 30, 8.0, name="roof", type="PV", sn_mva=6, scaling=0.5, min_q_mvar=-2, max_q_mvar=2)
    pp.create_storage(net, 20, 0.3, 5, q_mvar=0.1, name="store", sn_mva=1, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.create_load(net, 20, 0.4, 0.2, name="pump", controllable=True)
    pp.create_switch(net, 30, add_line(net, 10, 30), "l", closed=False)
    return saved(tmp_path, "net.json", pp.to_json(net))


def written(capsys, folder, *words):
    """The result, and the copy with pandapower's."""
    status, out, err = command(capsys, *words, "--json", "--write-back", folder / "out.json")
    assert status == 0, err
    result = json.loads(out)
    return result.get("final", result), with_results(pp.from_json(str(folder / "out.json")))


def assert_same_voltages(result, copy):
    assert dict(zip(copy.bus.name, copy.res_bus.vm_pu, strict=True)) == pytest.approx(
        result["voltages_pu"], abs=1e-7
    )


def edited(capsys, source, *flags, edit):
    path = source.with_name("grid.yaml")
    assert command(capsys, "import", source, *flags, "-o", path)[0] == 0
    data = yaml.safe_load(path.read_text())
    edit(data)
    path.write_text(yaml.safe_dump(data))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 106))
def test_the_copy_of_a_random_net(seed, tmp_path):
    imported = imported_site(random_net(seed), balanced=True)
    solution = solve(with_settings(imported.grid, limit=0))
    WriteBack(imported, solution.grid, tmp_path / "out.json").of_solution(solution)
    copy = with_results(pp.from_json(str(tmp_path / "out.json")))
    assert net_gaps(imported, copy, solution).voltage_pu < 1e-6


@pytest.mark.slow
def test_a_run_writes_its_reactive_power(source, tmp_path, capsys):
    before = source.read_bytes()
    words = ("simulate", source, "--ac", "--controller", "volt-var", "--duration", "20")
    result, copy = written(capsys, tmp_path, *words)
    assert result["devices"]["roof"]["q_kvar"] < -100
    assert 1000 * copy.res_sgen.q_mvar[0] == pytest.approx(result["devices"]["roof"]["q_kvar"])
    assert_same_voltages(result, copy)
    assert source.read_bytes() == before


@pytest.mark.slow
def test_an_island_gets_a_reference_that_delivers_nothing(source, tmp_path, capsys):
    flags = ("--ac", "--island", "--supplier", "A=-5000:5000")
    result, copy = written(capsys, tmp_path, "solve", source, *flags)
    assert_same_voltages(result, copy)
    assert list(copy.ext_grid.in_service) == [False, True]
    assert copy.res_ext_grid.loc[1].abs().max() < 1e-6


@pytest.mark.slow
def test_an_edited_site_and_its_scenario_reach_the_copy(source, tmp_path, capsys):
    def edit(data):
        data["buses"][1]["shunt_kvar"] = -300
        data["devices"] = [each for each in data["devices"] if each["id"] != "pump"]
        data["devices"].append({"id": "new", "bus": "B", "kind": "pv", "available_kw": 200, "rated_kva": 200})
        events = [
            {"bus": "C", "load_kw": 2500, "load_kvar": 900},
            {"device": "store", "online": False},
            {"device": "ext_grid 0", "voltage_pu": 1.03},
            {"line": ["B", "C"], "closed": False},
            {"line": ["A", "C"], "closed": True},
        ]
        data["scenario"] = {"duration_s": 2, "events": [each | {"at_s": 1} for each in events]}

    site = edited(capsys, source, "--ac", edit=edit)
    result, copy = written(capsys, tmp_path, "simulate", site, "--controller", "none", "--original", source)
    assert list(copy.line.in_service) == [True, False, True]
    assert_same_voltages(result, copy)


@pytest.mark.slow
def test_a_run_of_the_papers_model_writes_its_last_flows(source, tmp_path, capsys):
    def edit(data):
        events = [{"bus": "B", "load_kw": 2000}, {"line": ["B", "C"], "closed": False}]
        events.append({"line": ["A", "C"], "closed": True})
        data["scenario"] = {"duration_s": 20, "events": [each | {"at_s": 1} for each in events]}

    result, copy = written(
        capsys, tmp_path, "simulate", edited(capsys, source, edit=edit), "--original", source
    )
    pp.rundcpp(copy, numba=False)
    flows_kw = [line["flow_kw"] for line in result["lines"]]
    assert flows_kw[0] > 500
    assert list(1000 * copy.res_line.p_from_mw) == pytest.approx(flows_kw, abs=0.01)


def refused(capsys, folder, *words):
    status, _, err = command(capsys, *words, "--write-back", folder / "out.json")
    assert status == 2
    assert not (folder / "out.json").exists()
    return err


def test_an_edited_impedance_is_refused(source, tmp_path, capsys):
    site = edited(capsys, source, "--ac", edit=lambda data: data["lines"][0].update(r_ohm=1))
    assert "line A-B differs" in refused(capsys, tmp_path, "solve", site, "--original", source)


def test_a_collapse_is_not_written(net, tmp_path, capsys):
    net.load.loc[0, "p_mw"] = 900
    source = saved(tmp_path, "net.json", pp.to_json(net))
    assert "ends dark" in refused(capsys, tmp_path, "solve", source, "--ac")


@pytest.mark.parametrize("verb", ["solve", "simulate"])
def test_only_pandapower_nets_are_copied(tmp_path, capsys, verb):
    assert "--original" in refused(capsys, tmp_path, verb, "farm")
    assert "only to pandapower" in refused(capsys, tmp_path, verb, saved(tmp_path, "case.m", CASE), "--ac")

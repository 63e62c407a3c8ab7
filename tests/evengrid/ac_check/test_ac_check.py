"""`solve --check-ac` and `--write-back`."""

import json
import sys

import pandapower as pp
import pytest

from benchmarks.importing import matpower_cases
from tests.importers.support import add_line, command, read, saved, solved


@pytest.mark.slow
def test_the_ac_check_agrees_with_pandapower_on_the_written_copy(cigre_mv, tmp_path, capsys):
    before = cigre_mv.read_bytes()
    result = solved(capsys, cigre_mv, "--check-ac", "--write-back", tmp_path / "out.json")
    assert cigre_mv.read_bytes() == before
    net = pp.from_json(str(tmp_path / "out.json"))
    assert list(net.storage.p_mw) == pytest.approx([-0.6, -0.2])
    pp.runpp(net, numba=False)
    assert result["ac"]["worst_loading"] == pytest.approx(net.res_trafo.loading_percent.max() / 100)
    assert result["ac"]["min_voltage_pu"] == pytest.approx(net.res_bus.vm_pu.min())
    again = read(tmp_path / "out.json").grid.suppliers
    assert {bus: each.p_kw for bus, each in again.items()} == pytest.approx(result["setpoints_kw"])


@pytest.mark.slow
def test_an_overload_by_reactive_power_is_warned_of(net, tmp_path, capsys):
    net.load.loc[0, ["p_mw", "q_mvar"]] = 6, 5
    result = solved(capsys, saved(tmp_path, "net.json", pp.to_json(net)), "--check-ac")
    assert result["worst_uncontrollable_loading"] < 1 < result["ac"]["worst_loading"]
    assert "OVERLOAD" in result["ac"]["warnings"][0]


@pytest.mark.slow
def test_a_collapse_is_reported(net, tmp_path, capsys):
    net.load.loc[0, "p_mw"] = 900
    status, out, _ = command(capsys, "solve", saved(tmp_path, "net.json", pp.to_json(net)), "--check-ac")
    assert status == 0
    assert "does not converge" in out


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--island", "--supplier", "A=2000"], []])
def test_the_copy_has_the_solved_flows(net, tmp_path, capsys, flags):
    pp.create_ext_grid(net, 30)
    pp.create_sgen(net, 20, 0.8, scaling=0.5)
    pp.create_switch(net, 10, add_line(net, 10, 30), "l")
    path = saved(tmp_path, "net.json", pp.to_json(net))
    out = tmp_path / "out.json"
    result = solved(capsys, path, "--open", "switch 0", "--write-back", out, "--check-ac", *flags)
    pp.rundcpp(copy := pp.from_json(str(out)), numba=False)
    flows_kw = [line["flow_kw"] for line in result["lines"]]
    assert list(1000 * copy.res_line.p_from_mw) == pytest.approx(flows_kw, abs=1e-6)
    for line in result["ac"]["lines"]:
        assert line["ac_loading"] == pytest.approx(line["loading"], abs=1e-3)


def test_an_edited_grid_is_checked_against_its_original(net, tmp_path, capsys):
    net.line.loc[0, "length_km"] = 0
    original = saved(tmp_path, "net.json", pp.to_json(net))
    grid = tmp_path / "grid.yaml"
    command(capsys, "import", original, "-o", grid)
    grid.write_text(grid.read_text().replace("load_kw: 1000.0", "load_kw: 3000"))
    status, _, err = command(capsys, "solve", grid, "--check-ac")
    assert status == 2
    assert "--original" in err
    for line in solved(capsys, grid, "--check-ac", "--original", original)["ac"]["lines"]:
        assert line["ac_loading"] == pytest.approx(3000 / 6928.2, rel=0.01)


def test_the_ac_check_imports_nothing_that_the_file_names(net, tmp_path, capsys):
    document = json.loads(pp.to_json(net))
    document["_object"]["bus"]["_module"] = "this"
    assert solved(capsys, saved(tmp_path, "net.json", json.dumps(document)), "--check-ac")["ac"]["converged"]
    assert "this" not in sys.modules


def test_case33bw_has_its_published_losses_and_voltage(capsys):
    case = next(path for path in matpower_cases() if path.stem == "case33bw")
    check = solved(capsys, case, "--check-ac")["ac"]
    assert check["losses_kw"] == pytest.approx(202.7, abs=0.05)
    assert check["voltages_pu"]["18"] == pytest.approx(0.9131, abs=1e-4)

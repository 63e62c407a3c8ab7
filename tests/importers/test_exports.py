"""PyPSA's folder, SimBench's folder and pandapower's workbook."""

import math
import os
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from pandapower.io_utils import to_dict_of_dfs

from benchmarks.agreement import uncontrolled
from tests.importers.own_tables import folder_of, highest_loading, warnings_of, workbook_of
from tests.importers.support import (
    add_trafo,
    loads_kw,
    low_voltage_bus,
    noted,
    read,
    refusal,
    solved,
)

PYPSA = {
    "buses": "name,v_nom\nsub,0.4\nA,0.4\nB,0.4\n",
    "lines": "name,bus0,bus1,s_nom\nl1,sub,A,0.1\nl2,A,B,0.1\n",
    "loads": "name,bus,p_set\nh1,A,0.06\nh2,B,0.07\n",
}
SIMBENCH = {
    "Node": "id;type;vmSetp;vaSetp;vmR;vmMin;vmMax;substation;coordID;subnet;voltLvl\n"
    "A;busbar;1.025;0;20;0.9;1.1;NULL;c;MV1;5\n"
    + "".join(f"{bus};busbar;NULL;NULL;20;0.9;1.1;NULL;c;MV1;5\n" for bus in ("B", "Küche")),
    "Coordinates": "id;x;y;subnet;voltLvl\nc;1;1;MV1;5\n",
    "ExternalNet": "id;node;calc_type;dspf;pExtNet;qExtNet;pWardShunt;qWardShunt;"
    "rXWard;xXWard;vmXWard;subnet;voltLvl\n"
    "grid;A;vavm;1;NULL;NULL;NULL;NULL;NULL;NULL;NULL;MV1;5\n",
    "Line": (
        "id;nodeA;nodeB;type;length;loadingMax;subnet;voltLvl\nl1;A;B;thin;2.125;100;MV1;5\n"
        "l2;B;Küche;thin;1;100;MV1;5\n"
    ),
    "LineType": "id;r;x;b;iMax;type\nthin;0.443;0.132;59.69;20;cable\n",
    "Load": "id;node;profile;pLoad;qLoad;sR;subnet;voltLvl\nh;Küche;G3;1.125;0.3;1.2;MV1;5\n",
    "LoadProfile": "time;G3_pload;G3_qload\n01.01.2016 00:00;0.5;0.5\n01.01.2016 00:15;1;1\n",
    "StudyCases": (
        "Study Case;voltLvl;pload;qload;Wind_p;PV_p;RES_p;Slack_vm\nlW;5;0.1;0.1;1;1;1;1.015\n"
        "lW;7;1;1;1;1;1;1\n"
    ),
}


def by_name(net):
    pp.runpp(net, numba=False)
    return dict(zip(net.bus.name, net.res_bus.vm_pu, strict=True))


def test_pypsas_loads_are_in_a_table_beside_the_others_in_mw(tmp_path, capsys):
    folder = folder_of(tmp_path, **PYPSA)
    for flags in (["--supplier", "sub=200"], ["--supplier", "sub=200", "--ac"], [], ["--slack", "sub"]):
        result = solved(capsys, folder / "buses.csv", *flags)
        assert [line["loading"] for line in result["lines"]] == pytest.approx([1.3, 0.7], rel=1e-4)
    assert "the external grid is at the first bus" in read(folder).notes[0]
    sheets = {name: [row.split(",") for row in text.splitlines()] for name, text in PYPSA.items()}
    assert highest_loading(read(workbook_of(tmp_path / "net.xlsx", **sheets)).grid) == pytest.approx(1.3)


@pytest.mark.parametrize(
    "transformer",
    [
        "name,bus0,bus1,type,tap_position\nt,mv,sub,0.25 MVA 20/0.4 kV,-1\n",
        "name,bus0,bus1,s_nom,r,x,g,tap_ratio,tap_side\nt,sub,mv,0.25,0.0144,0.0582464,0.0032,0.975,1\n",
    ],
)
def test_pypsas_components_have_the_power_flow_of_the_same_net_in_pandapower(tmp_path, transformer):
    folder = folder_of(
        tmp_path,
        network="name,pypsa_version\n,0.35.1\n",
        buses="name,v_nom,v_mag_pu_set,carrier\nsub,0.4,1.0,AC\nmv,20.0,1.02,AC\nA,0.4,1.0,AC\nB,0.4,1.0,AC\nwarm,1,1,heat\n",
        lines=(
            "name,bus0,bus1,type,r,x,s_nom,length,num_parallel\nl1,sub,A,NAYY 4x50 SE,0,0,0,0.2,2\n"
            "l2,A,B,,0.05,0.02,0.1,0,1\n"
        ),
        transformers=transformer,
        loads="name,bus,p_set,q_set,active\nh1,A,0.06,0.02,True\nh2,B,0.07,0.0,True\nold,B,5,0,False\nroom,warm,9,0,True\n",
        generators="name,bus,control,p_nom,p_set,carrier\nroof,B,PQ,0.03,0.02,solar\nmains,mv,Slack,0.0,,\n",
        storage_units="name,bus,p_nom,p_set,max_hours\nstore,A,0.01,-0.005,4\n",
        shunt_impedances="name,bus,b\ncap,B,0.1\n",
    )
    net = pp.create_empty_network()
    sub, mv, a, b = pp.create_buses(net, 4, [0.4, 20, 0.4, 0.4], name=["sub", "mv", "A", "B"])
    pp.create_ext_grid(net, mv, vm_pu=1.02)
    pp.create_transformer_from_parameters(net, mv, sub, 0.25, 19.5, 0.4, 1.44, 6, 0.8, 0.32)
    pp.create_line(net, sub, a, 0.2, "NAYY 4x50 SE", parallel=2)
    pp.create_line_from_parameters(net, a, b, 1, 0.05, 0.02, 0, 0.1 / 0.4 / math.sqrt(3))
    pp.create_loads(net, [a, b], [0.065, 0.05], [0.02, 0])
    pp.create_shunt(net, b, q_mvar=-0.016)
    reading = read(folder, ac=True)
    point = uncontrolled(reading.grid)
    assert point.voltages_pu == pytest.approx(by_name(net), abs=1e-6)
    assert [100 * line.loading for line in point.lines[:2]] == pytest.approx(
        list(net.res_line.loading_percent), abs=0.01
    )
    assert sorted(device.kind for device in reading.grid.devices) == ["battery", "grid", "pv"]
    assert "carry no AC" in warnings_of(reading)[0]


def test_of_pypsas_time_series_the_highest_load_is_read(tmp_path):
    series = {
        "loads": "name,bus\nh1,A\nh2,B\n",
        "snapshots": (
            ",snapshot,objective\n0,2024-06-21 06:00:00,1\n1,2024-06-21 12:00:00,1\n2,2024-06-21 18:00:00,1\n"
        ),
        "loads-p_set": ",h1,h2\n0,0.01,0.01\n1,0.0,0.01\n2,0.06,0.07\n",
        "generators": "name,bus,p_nom,control\nroof,B,0.2,PQ\nmains,sub,0,Slack\n",
        "generators-p_max_pu": ",roof\n0,0.1\n1,0.9\n2,0.0\n",
    }
    reading = read(folder_of(tmp_path, **PYPSA | series))
    assert highest_loading(reading.grid) == pytest.approx(1.3)
    assert "only 2024-06-21 18:00:00 is read" in reading.notes[0]
    assert highest_loading(read(tmp_path, snapshot="2024-06-21 12").grid) == pytest.approx(1.7)
    assert "names 3 snapshots" in refusal(tmp_path, snapshot="2024")


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("loads", "h2,B", "h2,C", "loads.csv:3: column bus: unknown bus 'C'"),
        ("loads", "0.07", "much", "loads.csv:3: column p_set: must be a finite number"),
        ("loads", "p_set", "Winter", "column Winter: the grid has no load"),
        ("lines", "s_nom", "Summer", "column Summer: the grid has no rating"),
        ("lines", "s_nom", "type", "lines.csv:2: column type: unknown type '0.1'"),
        ("buses", "0.4", "400", "plainly in volts"),
    ],
)
def test_faults_in_pypsas_tables(tmp_path, table, old, new, message):
    assert message in refusal(folder_of(tmp_path, **PYPSA | {table: PYPSA[table].replace(old, new)}))


def test_pypsas_loads_in_kw_are_questioned(tmp_path):
    reading = read(folder_of(tmp_path, **PYPSA | {"loads": PYPSA["loads"].replace("0.0", "")}))
    assert "PyPSA's units are MW" in reading.notes[0]


@pytest.mark.slow
def test_simbenchs_folder_has_the_power_flow_of_its_own_package(tmp_path):
    import simbench

    folder = folder_of(tmp_path, buses=None, lines=None, **SIMBENCH)
    site = read(folder, ac=True).grid
    assert uncontrolled(site).voltages_pu == pytest.approx(by_name(simbench.csv2pp(str(folder))), abs=1e-6)
    assert highest_loading(read(folder / "Node.csv").grid) == pytest.approx(1125 / (math.sqrt(3) * 400))
    assert loads_kw(read(folder, study_case="lW").grid)["Küche"] == pytest.approx(112.5)
    assert read(folder, day="2016-01-01").grid.scenario.profiles[0].values_kw == (562.5, 1125)
    for name in ("Line", "Load"):  # as a German spreadsheet saves them
        (folder / f"{name}.csv").write_text(SIMBENCH[name].replace(".", ","), encoding="cp1252")
    assert read(folder, ac=True).grid == site
    folder_of(tmp_path, buses=None, lines=None, Load=SIMBENCH["Load"].replace("Küche", "Keller"))
    assert "Load.csv:2: column node: 'Keller' is not in Node.csv" in refusal(folder)


def as_both(net, folder):
    """The workbook holds the sheets of `to_excel`, which itself needs another package."""
    pp.to_json(net, str(folder / "net.json"))
    with pd.ExcelWriter(folder / "net.xlsx", engine="openpyxl") as writer:
        for name, frame in to_dict_of_dfs(net).items():
            frame.to_excel(writer, sheet_name=name)
    return folder / "net.xlsx", folder / "net.json"


@pytest.mark.slow
def test_pandapowers_workbook_gives_the_grid_of_its_json(tmp_path, net, capsys):
    net.f_hz = 60
    add_trafo(net, 30, low_voltage_bus(net), tap_pos=1)
    pp.create_sgen(net, 40, 0.1, name="PV")
    pp.create_load(net, 20, 5, in_service=False)
    workbook, json = as_both(net, tmp_path)
    for ac in (False, True):
        assert read(workbook, ac=ac).grid == read(json, ac=ac).grid
    check = solved(capsys, workbook, "--check-ac")["ac"]
    assert check["min_voltage_pu"] == pytest.approx(min(by_name(net).values()), abs=1e-6)


@pytest.mark.slow
def test_loads_that_have_only_a_maximum_are_named(tmp_path, net):
    net.load["max_p_mw"] = net.load.p_mw
    net.load["p_mw"] = 0.0
    for path in as_both(net, tmp_path):
        assert noted(read(path), "max_p_mw of 1,000 kW", "--column max_p_mw=load_mw")
        assert loads_kw(read(path, columns={"max_p_mw": "load_mw"}).grid)["C"] == 1000


def test_public_tables():
    folder = Path(__file__).parents[3] / "shared" / "grids" / "tables"
    if not (folder.exists() or os.environ.get("CI")):
        pytest.skip("needs the public tables")
    assert sum(loads_kw(read(folder / "ieee33").grid).values()) == pytest.approx(3715)
    lines = pd.read_csv(folder / "ieee33" / "ieee33_line.csv")
    loads = pd.read_csv(folder / "ieee33" / "ieee33_load.csv")
    net = pp.create_empty_network()
    pp.create_buses(net, 33, 12.66, index=range(1, 34), name=[str(bus) for bus in range(1, 34)])
    pp.create_ext_grid(net, 1)
    pp.create_lines_from_parameters(net, lines.from_bus, lines.to_bus, 1, lines.r_ohm, lines.x_ohm, 0, 1)
    pp.create_loads(net, loads.bus_id, loads.p_mw, loads.q_mvar)
    voltages_pu = uncontrolled(read(folder / "ieee33", ac=True).grid).voltages_pu
    assert voltages_pu == pytest.approx(by_name(net), abs=1e-6)
    assert "--units kW" in refusal(folder / "node34")
    site = read(folder / "node34", ac=True, units="kW,ohm", voltage_kv=11).grid
    assert sum(loads_kw(site).values()) == pytest.approx(
        pd.read_csv(folder / "node34" / "Nodes_34.csv").PD.sum()
    )
    for ac in (False, True):
        workbook, json = (
            read(folder / f"pylovo_grid0_fuellnetz.{end}", ac=ac).grid for end in ("xlsx", "json")
        )
        assert workbook == json

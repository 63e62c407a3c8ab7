"""Phases from pandapower and from tables, cables in series, and formats that are not read."""

import json

import pandapower as pp
import pytest

from benchmarks.agreement import imported_site, uncontrolled
from benchmarks.feeders import pandapower_gaps
from evengrid import solve
from evengrid.ac_check.write_back import WriteBack
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.changes import with_changes
from tests.importers.support import add_line, add_trafo, command, devices_of, noted, read, refusal, saved

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def street(net):
    """Behind C, a transformer and two cables in series lead to a house on L1."""
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 1e5, 0.1, 1.0, 0.1
    station, joint, house = pp.create_buses(net, 3, 0.4, name=["station", "joint", "house"])
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 100, "mag0_rx": 0.2, "si0_hv_partial": 0.8}
    add_trafo(
        net, 30, station, vector_group="Dyn", shift_degree=150, pfe_kw=0, i0_percent=0, tap_pos=1, **zero
    )
    add_line(net, station, joint, km=0.2, parallel=2)
    add_line(net, house, joint, km=0.1, ka=0.1)
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = 0.7, 0.3, 0.0
    pp.create_asymmetric_load(net, house, p_a_mw=0.04, q_a_mvar=0.01, p_c_mw=0.005, scaling=0.5)
    return net


def warned(result, *words):
    return any(isinstance(note, Caveat) and all(word in note for word in words) for note in result.notes)


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("Dyn", -30), ("Yzn", 150), ("YNyn", 0)])
def test_every_phase_is_that_of_runpp_3ph(street, group, shift):
    street.trafo[["vector_group", "shift_degree"]] = group, shift
    street.trafo["mag0_percent"] = 1e9 if group == "YNyn" else 100
    pp.create_asymmetric_sgen(street, 33, p_a_mw=0.002, p_b_mw=0.006, q_b_mvar=-0.001, p_c_mw=-0.001)
    gaps = pandapower_gaps(street)
    assert gaps.voltage_pu < 2e-5
    assert gaps.current_share < 1e-3


def test_a_load_in_delta_is_near_and_named(street):
    street.asymmetric_load["type"] = "delta"
    assert pandapower_gaps(street).voltage_pu < 1e-3
    assert warned(imported_site(street), "between two phases", "asymmetric_load 0")


def test_a_generator_is_a_device_for_each_of_its_powers(street):
    pp.create_asymmetric_sgen(street, 33, 0.003, 0.002, 0.003, name="roof")
    devices = devices_of(imported_site(street).grid)
    assert (devices["roof L1 L3"].phases, devices["roof L1 L3"].available_kw) == (("L1", "L3"), 6)
    assert (devices["roof L2"].phases, devices["roof L2"].available_kw) == (("L2",), 2)


def test_balanced_sums_the_phases_and_keeps_the_buses(street):
    result = imported_site(street, balanced=True)
    assert not result.grid.is_unbalanced
    assert [bus.load_kw for bus in result.grid.buses] == [0, 0, 1000, 0, 0, 22.5]
    assert warned(result, "phases are summed", "asymmetric_load 0")


def test_joined_cables_change_no_result(street):
    add_line(street, 32, pp.create_bus(street, 0.4, name="dead end"))
    street.line["c_nf_per_km"] = 30.0
    street.line.loc[2, "r0_ohm_per_km"] = street.line.loc[2, "x0_ohm_per_km"] = None
    joined = uncontrolled(imported_site(street).grid)
    whole = uncontrolled(imported_site(street, cables="keep").grid)
    assert set(whole.voltages_pu) - set(joined.voltages_pu) == {"B", "joint", "dead end"}
    assert joined.voltages_pu == pytest.approx({bus: whole.voltages_pu[bus] for bus in joined.voltages_pu})
    assert joined.max_loading == pytest.approx(whole.max_loading, rel=1e-4)


@pytest.mark.parametrize("why", ["band", "charging", "tie", "set", "unrated"])
def test_a_bus_that_matters_stays(net, why):
    assert [bus.id for bus in imported_site(net, cables="join").grid.buses] == ["A", "C"]
    if why == "band":
        net.bus.loc[20, "min_vm_pu"] = 0.95
    elif why == "charging":
        net.line[["c_nf_per_km", "length_km"]] = 300.0, 10.0
    elif why == "tie":
        add_line(net, 10, 30, in_service=False)
    elif why == "unrated":
        net.line.loc[0, "max_i_ka"] = 0
    site = imported_site(net, cables="join", set={"B.load_kw": 5} if why == "set" else {}).grid
    assert [bus.id for bus in site.buses] == ["A", "B", "C"]


def test_the_copy_has_each_phase(street, tmp_path):
    pp.create_asymmetric_sgen(street, 33, p_b_mw=0.08, p_c_mw=0.004, scaling=0.5, name="roof")
    result = imported_site(street)
    solution = solve(with_changes(result.grid, {"house.load_l3_kw": 7}, []))
    assert solution.devices["roof L2"].p_kw < 39
    WriteBack(result, solution.grid, tmp_path / "out.json").of_solution(solution)
    copy = pp.from_json(str(tmp_path / "out.json"))
    pp.runpp_3ph(copy, numba=False)
    true_pu = copy.res_bus_3ph.loc[33, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].tolist()
    assert solution.phases.voltages_pu[-1] == pytest.approx(true_pu, abs=2e-5)


def test_the_ac_check_does_not_pass_an_unbalanced_net(street, tmp_path, capsys):
    path = saved(tmp_path, "net.json", pp.to_json(street))
    warnings = json.loads(command(capsys, "solve", path, "--check-ac", "--json")[1])["ac"]["warnings"]
    assert any("single phases can be worse" in each for each in warnings)
    assert command(capsys, "solve", path, "--ac", "--check-ac")[0] == 2


LINES = "from,to,max_a,r_ohm,x_ohm,R0,X0\nS,H,63,0.1,0.01,0.3,0.05\n"


def from_tables(folder, *, ac=True, balanced=False, **tables):
    for name, text in ({"lines": LINES} | tables).items():
        saved(folder, f"{name}.csv", text)
    return read(folder, ac=ac, balanced=balanced, voltage_kv=0.4, slack="S")


@pytest.mark.parametrize(
    "tables",
    [
        {"buses": "id,load_l1_kw,load_l3_kw,load_l3_kvar\nS,,,\nH,2,4,3\n"},
        {"buses": "Bus,P L1 (kW),P L3 (kW),Q L3 (kvar),P total (kW)\nS,,,,\nH,2,4,3,6\n"},
        {"loads": "bus,p_a_mw,p_b_mw,p_c_mw,q_a_mvar,q_b_mvar,q_c_mvar\nH,0.002,0,0.004,0,0,0.003\n"},
        {"loads": "Node,Ph-1,Ph-1,Ph-3,Ph-3\n,kW,kVAr,kW,kVAr\nH,2,0,4,3\n"},
        {"loads": "Bus,Pa (kW),Pb (kW),Pc (kW),Qa,Qb,Qc\nH,2,0,4,0,0,3\n"},
        {"loads": "Name,numPhases,Bus,phases,kW,PF\none,1,H,A,2,1\ntwo,1,H,C,4,0.8\n"},
        {"loads": "bus,Phase,load_kw,load_kvar\nH,L1-N,2,\nH,l3,4,3\n"},
        {"loads": "bus,Phase,load_kw,load_kvar\nH,1,2,\nH,2,0,\nH,3,4,3\n"},
        {"buses": "id,load_kw\nS,\nH,6\n", "loads": "bus,phase,load_kw,load_kvar\nH,R,2,\nH,T,4,3\n"},
    ],
)
def test_loads_by_phase_in_tables(tmp_path, tables):
    site = from_tables(tmp_path, **tables).grid
    house = site.buses[-1]
    assert house.phase_loads == pytest.approx({"load_l1_kw": 2, "load_l3_kw": 4, "load_l3_kvar": 3})
    assert (house.load_kw, house.load_kvar) == (0, 0)
    assert (site.lines[0].r0_ohm, site.lines[0].x0_ohm) == (0.3, 0.05)
    for options in ({"balanced": True}, {"ac": False}):
        summed = from_tables(tmp_path, **tables, **options)
        assert summed.grid.buses[-1].load_kw == pytest.approx(6)
        assert warned(summed, "phases are summed")


def test_devices_by_phase_in_tables(tmp_path):
    buses = "id,kind,phases,load_kw,pv_l1_kw\nS,,,,\nH,load,L2,7,3\n"
    site = from_tables(tmp_path, buses=buses, pv="bus,phase,p_kw\nH,B C,5\n").grid
    assert [each.phases for each in site.devices] == [None, ("L2",), ("L1",), ("L2", "L3")]
    assert not any(bus.load_kw or bus.phase_loads for bus in site.buses)


def test_a_balanced_load_is_on_top_and_a_count_is_no_phase(tmp_path):
    house = from_tables(tmp_path, loads="bus,load_kw,load_l2_kw\nH,3,3\n").grid.buses[-1]
    assert (house.load_kw, house.load_l2_kw) == (3, 3)
    counted = from_tables(tmp_path, loads="bus,phases,load_kw\nH,1,3\nH,3,2\n")
    assert not counted.grid.is_unbalanced
    assert warned(counted, "number of phases")
    assert noted(from_tables(tmp_path, loads="bus,load_kw,Load A (kW)\nH,3,2\n"), "not used", "Load A")


@pytest.mark.parametrize(
    ("loads", "words"),
    [
        ("bus,phase,load_kw\nH,L1,2\nH,L4,2\n", ("loads.csv:3", "no phase 'L4'")),
        ("bus,load_l1_kw,load_l4_kw\nH,1,2\n", ("loads.csv:1", "names no phase")),
    ],
)
def test_a_phase_that_does_not_exist(tmp_path, loads, words):
    saved(tmp_path, "lines.csv", LINES)
    saved(tmp_path, "loads.csv", loads)
    message = refusal(tmp_path, ac=True, voltage_kv=0.4)
    assert all(each in message for each in words)


@pytest.mark.parametrize(
    ("name", "text", "called"),
    [
        (
            "input.json",
            '{"version": "1.0", "type": "input", "data": {"node": []}}',
            "power-grid-model's JSON",
        ),
        ("input.json", '{"node": [{"id": 1}], "source": []}', "power-grid-model's JSON"),
        ("case.json", '{"bus": {}, "branch": {}, "baseMVA": 100}', "PowerModels' JSON"),
        ("eq.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#">', "a CIM or CGMES file"),
        ("case.RAW", "0, 100.0, 33", "a PSS/E case"),
    ],
)
def test_a_format_that_is_not_read_is_called_by_its_name(tmp_path, name, text, called):
    assert f"{name}: this is {called}, which is not read" in refusal(saved(tmp_path, name, text))

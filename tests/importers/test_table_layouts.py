"""Where the loads, the ratings and the external grid are kept."""

import zipfile

import pandapower as pp
import pandapower.networks
import pytest

from benchmarks.agreement import uncontrolled
from tests.importers.own_tables import (
    BARE_BUSES,
    BUSES,
    LINES,
    LOADS,
    SITE,
    assert_the_feeder,
    folder_of,
    highest_loading,
    lines_with,
    warnings_of,
    workbook_of,
)
from tests.importers.support import loads_kw, noted, read, refusal, saved

BESIDE = """Branch No.,Sending Bus,Receiving Bus,R (Ω),X (Ω),{},{},Rating (kVA)
1,1,2,0.02,0.01,40,20,100
2,2,3,0.02,0.01,60,30,100
3,3,4,0.02,0.01,50,10,100
"""


@pytest.mark.parametrize(
    "names",
    [
        ("buses", "lines", "loads"),
        ("ieee4_bus", "ieee4_line", "ieee4_load"),
        ("BusData", "BranchData", "LoadData"),
        ("Nodes_4", "Lines_4", "Demand_4"),
        ("Knoten", "Leitungen", "Lasten"),
        ("pv_buses", "pv_lines", "pv_loads"),
        ("buses_pv", "lines_pv", "loads_pv"),
        ("bus_feeder1", "line_feeder1", "load_feeder1"),
        ("bus_data_4bus", "line_data_4bus", "load_data_4bus"),
        ("4bus_nodes", "4bus_edges", "4bus_loads"),
    ],
)
def test_loads_in_a_third_table_are_found_from_any_of_the_three(tmp_path, names):
    paths = [
        saved(tmp_path, f"{name}.csv", text)
        for name, text in zip(names, (BARE_BUSES, LINES, LOADS), strict=True)
    ]
    saved(tmp_path, "load_profile.csv", "hour,multiplier\n0,0.6\n")
    for source in (tmp_path, *paths):
        assert warnings_of(assert_the_feeder(source)) == []


def test_a_table_of_loads_may_have_several_at_a_bus_and_some_switched_off(tmp_path):
    loads = (
        "id,name,bus,P (kW),Q (kvar),scaling,in_service\n1,a,2.0,10,5,1,True\n2,b,2.0,15,7.5,2,True\n"
        "3,c,3.0,60,30,,\n4,d,4.0,50,10,1,1\n5,e,4.0,99,9,1,False\nTotal,,,150,60,,\n"
    )
    assert_the_feeder(folder_of(tmp_path, buses=BARE_BUSES, loads=loads))


@pytest.mark.parametrize(
    "headings", [("PL (kW)", "QL (kvar)"), ("P (kW)", "Q (kvar)"), ("Load at receiving bus kW", "kVAr")]
)
def test_loads_beside_the_receiving_bus_need_no_other_table(tmp_path, headings):
    reading = assert_the_feeder(saved(tmp_path, "ieee4bus.csv", BESIDE.format(*headings)))
    assert "it is put at bus 1, where the lines start" in warnings_of(reading)[-1]
    assert noted(reading, "load at each row's receiving bus") == (headings[0] == "P (kW)")


def test_two_tables_side_by_side(tmp_path):
    text = "From,To,Limit (kVA),r_ohm,x_ohm,,Bus,Pd (kW),Qd (kvar)\n" + (
        "1,2,100,.02,.01,,1,0,0\n2,3,100,.02,.01,,2,40,20\n3,4,100,.02,.01,,3,60,30\n,,,,,,4,50,10\n"
    )
    assert_the_feeder(saved(tmp_path, "feeder.csv", text))


@pytest.mark.parametrize(
    "text",
    [
        f"{BUSES}\n{LINES}",
        f"Feeder 7\n\nLine data\n{LINES}Bus data\n{BUSES}".replace(",", ";"),
        f"Buses\n{BARE_BUSES}\nLoads\n\n{LOADS}\n{LINES}",
    ],
)
def test_tables_one_below_the_other(tmp_path, text):
    assert warnings_of(assert_the_feeder(saved(tmp_path, "feeder.csv", text))) == []
    assert_the_feeder(workbook_of(tmp_path / "feeder.xlsx", Sheet1=rows_of(text.replace(";", ","))))


def test_a_table_without_a_title_below_the_buses_is_not_taken_for_loads_in_silence(tmp_path):
    path = saved(tmp_path, "feeder.csv", f"{BARE_BUSES}\n{LOADS}\n{LINES}")
    assert "add --table 'feeder.csv:7=loads'" in refusal(path)
    assert_the_feeder(path, tables={"feeder.csv:7": "loads"})


def test_a_list_of_buses_with_their_parents(tmp_path):
    text = "node,parent,load_kw,load_kvar,rating_kva,r_ohm,x_ohm\n1,,,,,,\n" + (
        "2,1,40,20,100,.02,.01\n3,2,60,30,100,.02,.01\n4,3,50,10,100,.02,.01\n"
    )
    assert_the_feeder(saved(tmp_path, "feeder.csv", text))


def test_a_table_without_a_header_between_spaces(tmp_path):
    text = "1  1 2 .02 .01\t40 20 100 \n2  2 3 .02 .01\t60 30 100\n3  3 4 .02 .01\t50 10 100\n"
    path = saved(tmp_path, "linedata.txt", text)
    assert "--column HEADING=from" in refusal(tmp_path)
    meanings = ["line", "from", "to", "r_ohm", "x_ohm", "load_kw", "load_kvar", "rating_kva"]
    assert_the_feeder(path, columns={str(i + 1): each for i, each in enumerate(meanings)})


def test_the_buses_table_may_leave_out_the_substation(tmp_path):
    assert_the_feeder(folder_of(tmp_path, buses=LOADS))


@pytest.mark.parametrize(
    ("name", "lines", "ratings"),
    [
        ("ratings", lines_with("r_ohm,x_ohm", ".02,.01"), "from,to,limit_kva\n2,1,100\n2,3,100\n3,4,100\n"),
        (
            "line_types",
            lines_with("type,length_m", "Dog,100"),
            "type,R (ohm/km),X (ohm/km),MVA\nDOG,.2,.1,.1\n",
        ),
        ("cables", lines_with("cable,length_m", "Dog,100"), "name,R (ohm/km),X (ohm/km),MVA\nDog,.2,.1,.1\n"),
    ],
)
def test_ratings_and_types_in_a_table_of_their_own(tmp_path, name, lines, ratings):
    assert_the_feeder(folder_of(tmp_path, lines=lines, **{name: ratings}))


def test_the_tables_of_another_grid_are_left_alone(tmp_path):
    folder_of(tmp_path, old_buses=BARE_BUSES, old_lines=LINES, old_loads=LOADS.replace("40", "400"))
    assert warnings_of(assert_the_feeder(tmp_path / "buses.csv")) == []
    assert loads_kw(read(tmp_path / "old_lines.csv").grid)["2"] == 400
    assert "found lines.csv, old_lines.csv; choose with --table" in refusal(tmp_path)
    assert_the_feeder(tmp_path, tables={"lines.csv": "lines"})


def test_transformers_generators_and_ties_in_tables_of_their_own(tmp_path):
    folder = folder_of(
        tmp_path,
        buses=None,
        loads=LOADS,
        trafos="hv_bus,lv_bus,sn_mva,vn_hv_kv,vn_lv_kv,uk (%),vkr_percent\nStreet,1,0.1,20,0.4,4,1.5\n",
        generators="name,bus,type,P (kW),Pmax (kW)\nroof,4,PV,,30\nengine,3,diesel,10,25\n",
        tie_lines="from,to,capacity_kw,r_ohm,x_ohm\n1,4,50,0.1,0.1\n",
    )
    grid = read(folder).grid
    assert {bus: each.p_kw for bus, each in grid.suppliers.items()} == {"3": 10, "4": 30, "Street": 110}
    assert [line.closed for line in grid.lines].count(False) == 1
    site = read(folder, ac=True).grid
    assert sorted(device.kind for device in site.devices) == ["generator", "grid", "pv"]
    assert sorted(set(site.voltages_kv)) == [0.4, 20]


def test_the_generator_at_the_slack_bus_gives_it_its_limits(tmp_path):
    folder = folder_of(tmp_path, gen="bus,Pg (kW),Pmax (kW),Pmin (kW)\n1,0,500,0\n")
    assert read(folder).grid.suppliers["1"].max_kw == 500
    assert [device.max_import_kw for device in read(folder, **SITE).grid.devices] == [500]


def test_an_added_supplier_does_not_take_the_place_of_an_unmarked_substation(tmp_path):
    folder = folder_of(tmp_path, buses=None, loads=LOADS)
    assert list(read(folder, suppliers={"4": 20}).grid.suppliers) == ["1", "4"]
    assert list(read(folder, suppliers={"1": 200}).grid.suppliers) == ["1"]
    folder_of(tmp_path, buses=None, lines=LINES.replace("3,4", "4,3"))
    assert "--slack BUS" in refusal(folder)
    assert highest_loading(read(folder, slack="4").grid) == pytest.approx(1)


@pytest.mark.slow
def test_baran_and_wus_feeder_has_pandapowers_voltages(tmp_path):
    net = pandapower.networks.case33bw()
    lines = net.line[net.line.in_service]
    columns = {"r_ohm_per_km": "r_ohm", "x_ohm_per_km": "x_ohm"}  # each line is 1 km
    lines = lines[["from_bus", "to_bus", *columns]].rename(columns=columns).assign(rate_mva=5)
    lines.to_csv(tmp_path / "ieee33_line.csv", index_label="line_id")
    net.bus.vn_kv.rename("voltage_kv").to_csv(tmp_path / "ieee33_bus.csv", index_label="bus_id")
    net.load[["bus", "p_mw", "q_mvar"]].rename(columns={"bus": "bus_id"}).to_csv(
        tmp_path / "ieee33_load.csv", index=False
    )
    assert sum(loads_kw(read(tmp_path).grid).values()) == pytest.approx(3715)
    pp.runpp(net, numba=False)
    expected_pu = {str(bus): voltage_pu for bus, voltage_pu in net.res_bus.vm_pu.items()}
    assert uncontrolled(read(tmp_path, ac=True).grid).voltages_pu == pytest.approx(expected_pu, abs=1e-6)


def test_per_unit_branches_with_charging_and_a_tap_have_pandapowers_voltages(tmp_path):
    buses = "bus_i,type,Pd,Qd,baseKV,Vmax,Vmin\n1,3,0,0,20,1,1\n2,1,1,.3,20,1.1,.9\n3,1,.3,.1,0.4,1.1,.9\n"
    lines = "fbus,tbus,r,x,b,rateA,ratio,status\n1,2,.1,.2,.02,2,0,1\n2,3,.3,1,0,.4,1.025,1\n"
    site = read(folder_of(tmp_path, buses=buses, lines=lines), ac=True, units="MW,MVA,pu", base_mva=10).grid
    net = pp.create_empty_network()
    for voltage_kv in (20, 20, 0.4):
        pp.create_bus(net, voltage_kv)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2], [1, 0.3], [0.3, 0.1])
    pp.create_line_from_parameters(net, 0, 1, 1, 4, 8, 0.02 / 40 / 314.159265e-9, 1)
    pp.create_transformer_from_parameters(net, 1, 2, 1, 20.5, 0.4, 3, abs(3 + 10j), 0, 0)
    pp.runpp(net, numba=False)
    assert list(uncontrolled(site).voltages_pu.values()) == pytest.approx(list(net.res_bus.vm_pu), abs=1e-6)


def rows_of(text):
    return [
        [float(cell) if cell[:1].isdigit() else cell or None for cell in row.split(",")]
        for row in text.splitlines()
    ]


@pytest.mark.parametrize("titles", [("Bus data", "Line data"), ("Sheet1", "Sheet2"), ("Knoten", "Kabel")])
def test_a_workbook_reads_like_its_tables(tmp_path, titles):
    buses = [["Feeder 7"], [], ["Bus", "Pd", "Q", "Slack"], [None, "kW", "kvar"], *rows_of(BUSES)[1:]]
    buses[4][3] = True
    sheets = {
        "Read me": [["Drawn in 2019"]],
        titles[0]: buses,
        titles[1]: [[None, *row] for row in rows_of(LINES)],
    }
    reading = assert_the_feeder(workbook_of(tmp_path / "farm.xlsx", **sheets))
    assert (reading.grid.name, warnings_of(reading)) == ("farm", [])


def test_a_workbooks_numbers_are_never_thousands(tmp_path):
    buses = rows_of(BUSES.replace("40", "1.234"))
    buses[3][1] = "60,5"
    path = workbook_of(tmp_path / "farm.xlsx", buses=buses, lines=rows_of(LINES))
    assert loads_kw(read(path).grid) == {"1": 0, "2": 1.234, "3": 60.5, "4": 50}


def test_faults_of_a_workbook_name_the_sheet_and_the_row(tmp_path):
    buses = rows_of(BUSES)
    buses[2][1] = "=20*2"  # saved without its result, which must not pass for no load
    path = workbook_of(tmp_path / "farm.xlsx", buses=buses, lines=rows_of(LINES))
    assert "farm.xlsx [buses]:3: column Pd (kW): must be a finite number" in refusal(path)
    assert "not a readable workbook" in refusal(saved(tmp_path, "text.xlsx", BUSES))
    assert "save it as .xlsx" in refusal(saved(tmp_path, "old.xls", BUSES))
    with zipfile.ZipFile(tmp_path / "empty.xlsx", "w"):
        pass
    assert "not a readable workbook" in refusal(tmp_path / "empty.xlsx")

"""Headings and units: however it is spelt, the feeder is overloaded by half."""

import pytest

from tests.importers.own_tables import (
    BUSES,
    LINES,
    SITE,
    assert_the_feeder,
    folder_of,
    highest_loading,
    lines_with,
    warnings_of,
)
from tests.importers.support import command, read, refusal


@pytest.mark.parametrize(
    "headings",
    [
        "Bus,Pd (kW),Q (kvar)",
        "BUS NO.,PL [KW],QL [KVAR]",
        "NodeID,PLoad_kW,QLoad_kVAr",
        "Bus #,Load (kW),Load (kVAr)",
        "bus_i,Active power demand in kW,Reactive power demand in kvar",
        "Node name,kW load,kvar load",
        "Busbar,P_load/kW,Q_load/kW",
        "Bus,Peak Load kW,Qd",
        "Bus,P_D (kW),Q_D (kvar)",
        "Knoten-Nr.,Wirklast [kW],Blindlast [kvar]",
        "Nœud,Charge active (kW),Charge réactive (kvar)",
        "Barra,Demanda de potencia activa (kW),Demanda de potencia reactiva (kVAr)",
        "Узел,Нагрузка (кВт),Нагрузка (квар)",
        "节点编号,有功负荷/kW,无功负荷/kvar",
    ],
)
def test_names_of_loads(tmp_path, headings):
    buses = BUSES.replace("Bus,Pd (kW),Q (kvar)", headings)
    assert warnings_of(assert_the_feeder(folder_of(tmp_path, buses=buses))) == []


@pytest.mark.parametrize(
    "heading", ["P (kW)", "Real Power (kW)", "kW", "p_kw", "Wirkleistung in kW", "Puissance active [kW]"]
)
def test_a_power_that_is_not_called_a_load_is_one_with_a_leading_warning(tmp_path, heading):
    folder = folder_of(tmp_path, buses=BUSES.replace("Pd (kW)", heading))
    assert f"{heading!r} is read as loads" in assert_the_feeder(folder).notes[0]
    assert warnings_of(assert_the_feeder(folder, columns={heading: "load_kw"})) == []
    generating = read(folder, columns={heading: "p_kw"}).grid
    assert {bus: each.p_kw for bus, each in generating.suppliers.items()} == {
        "1": -150,
        "2": 40,
        "3": 60,
        "4": 50,
    }


@pytest.mark.parametrize(
    "headings",
    [
        "FromBus,ToBus",
        "fbus,tbus",
        "Sending End,Receiving End",
        "Sending bus no.,Receiving bus no.",
        "Start node,End node",
        "source,target",
        "bus0,bus1",
        "Node 1,Node 2",
        "nodeA,nodeB",
        "i,j",
        "src,dst",
        "FB,TB",
        "SE,RE",
        "nl,nr",
        "Bus i,Bus j",
        "Von,Nach",
        "Anfangsknoten,Endknoten",
        "De,A",
        "Nodo de origen,Nodo de destino",
        "Barra De,Barra Para",
        "parent,node",
        "首端节点,末端节点",
    ],
)
def test_names_of_a_lines_ends(tmp_path, headings):
    site = assert_the_feeder(folder_of(tmp_path, lines=LINES.replace("From,To", headings))).grid
    assert (site.lines[0].from_bus, site.lines[0].to_bus) == ("1", "2")


@pytest.mark.parametrize(
    ("heading", "cell", "options"),
    [
        ("rate_mva", "0.1", {}),
        ("Rating (kVA)", "100", {}),
        ("Smax [MVA]", "0.1", {}),
        ("Rated power (kVA)", "100", {}),
        ("Thermal limit MW", "0.1", {}),
        ("Pmax (kW)", "100", {}),
        ("RATE_A (MVA)", "0.1", {}),
        ("Flow limit (MW)", "0.1", {}),
        ("rateA", "0.1", {"units": "MVA"}),
        ("Smax (p.u.)", "0.01", {"base_mva": 10}),
        ("amps", "144.34", {"voltage_kv": 0.4}),
        ("Normal rating (MVA)", "0.1", {}),
        ("Breaker (A)", "144.34", {"voltage_kv": 0.4}),
        ("Ampacity", "144.34", {"voltage_kv": 0.4}),
        ("Rate (A)", "144.34", {"voltage_kv": 0.4}),
        ("Limit", "144.34", {"voltage_kv": 0.4, "units": "A"}),
        ("Strombelastbarkeit in A", "144.34", {"voltage_kv": 0.4}),
        ("Imax [kA],Un [V]", "0.14434,400", {}),
        ("Rating (kVA),Fuse (A),kV", "300,144.34,0.4", {}),
        ("Winter", "0.1", {"columns": {"Winter": "capacity_mva"}}),
    ],
)
def test_forms_of_a_rating(tmp_path, heading, cell, options):
    lines = lines_with(f"{heading},r_ohm,x_ohm", f"{cell},0.02,0.01")
    assert_the_feeder(folder_of(tmp_path, lines=lines), **options)


@pytest.mark.parametrize(
    ("headings", "cells", "options"),
    [
        ("Resistance (Ω),Reactance (Ω)", "0.02,0.01", {}),
        ("R [mΩ],X", "20,10", {}),
        ("R (ohm/km),X (ohm/km),Length (m)", "0.2,0.1,100", {}),
        ("r_per_km,x_per_km,length_km", "0.2,0.1,0.1", {}),
        ("R' in Ohm/km,X' in Ohm/km,Länge in km", "0.2,0.1,0.1", {}),
        ("R (ohms per mile),X (ohms per mile),Length (ft)", "0.2,0.1,528", {}),
        ("R (p.u.),X (p.u.)", "0.125,0.0625", {"base_mva": 1}),
        ("R (%),X (%)", "12.5,6.25", {"base_mva": 1}),
        ("R (ohm),X (ohm),R (pu),X (pu)", "0.02,0.01,7,7", {}),
        ("R,X", "0.02,0.01", {"units": "ohm"}),
        ("R,X,Length", "0.2,0.1,0.1", {"units": ["ohm/km", "km"]}),
        ("r,x", "1.25,0.625", {"units": "pu", "base_mva": 10}),
        ("Re,Im", "0.02,0.01", {"columns": {"Re": "r_ohm", "x_ohm": "Im"}}),
    ],
)
def test_forms_of_an_impedance(tmp_path, headings, cells, options):
    folder = folder_of(tmp_path, lines=lines_with(f"capacity_kw,{headings}", f"100,{cells}"))
    assert_the_feeder(folder, **options)
    assert read(folder, voltage_kv=0.4, **options).grid.lines[0].coupling_kw == pytest.approx(16_000)


@pytest.mark.parametrize(
    ("buses", "options"),
    [
        (
            "Feeder 7\n\nBus;P Last;Q Last;Typ\n-;[MW];[Mvar];\n1;0;0;Slack\n2;0,04;0,02;PQ\n"
            "3;0,06;0,03;PQ\n4;0,05;0,01;PQ",
            {},
        ),
        (
            "Bus,Code,Load,,Generation,\n,,kW,kvar,kW,kvar\n1,1,0,0,0,0\n2,0,40,20,0,0\n3,0,60,30,0,0\n4,0,50,10,0,0",
            {},
        ),
        ("NODES,Tb,PD,QD\n1,1,0,0\n2,0,40000,20000\n3,0,60000,30000\n4,0,50000,10000", {"units": "W"}),
        (
            "bus,type,Pd,Qd,Vm\n2,1,0.4,0.2,1\n1,3,-,-,1\n3,1,0.6,0.3,1\n4,1,0.5,0.1,1",
            {"units": "pu,ohm", "base_mva": 0.1},
        ),
        ("bus,PD,QD\n1,0,0\n2,.04,.02\n3,.06,.03\n4,.05,.01", {"columns": {"pd": "MW"}, "slack": "1"}),
        ("bus,load_kw,cos φ\n1,,\n2,40,.894427191\n3,60,.894427191\n4,50,.9805806757", {"slack": "1"}),
        ("bus,Load (kVA),Load (kvar)\n1,,\n2,44.72136,20\n3,67.082039,30\n4,50.990195,10", {"slack": "1"}),
        (
            "bus,Pa,Pb,Qd (kvar)\n1,,,\n2,15,25,20\n3,60,,30\n4,25,25,10",
            {"columns": {"Pa": "load_kw", "Pb": "load_kw"}, "slack": "1"},
        ),
    ],
)
def test_units_below_the_heading_or_by_option(tmp_path, buses, options):
    assert warnings_of(assert_the_feeder(folder_of(tmp_path, buses=buses), **options)) == []


def test_a_reactance_without_a_voltage_does_not_stand_in_the_way_of_a_capacity(tmp_path):
    buses = "id,load_kw,external\n1,,yes\n2,40,\n3,60,\n"
    lines = "from,to,R (ohm),X (ohm),capacity_kw\n1,2,0.1,0.05,120\n2,3,0.2,0.1,120\n"
    assert highest_loading(read(folder_of(tmp_path, buses=buses, lines=lines)).grid) == pytest.approx(
        100 / 120
    )
    folder_of(tmp_path, buses=buses, lines=lines + "1,2,0.1,0.5,120\n")
    assert "column X (ohm): divides the flow between parallel lines" in refusal(tmp_path)


def test_parallel_circuits_and_derating_change_the_rating(tmp_path):
    folder = folder_of(tmp_path, lines=lines_with("rate_kva,r_ohm,x_ohm,parallel,df", "62.5,0.04,0.02,2,0.8"))
    assert highest_loading(read(folder).grid) == pytest.approx(1.5)
    assert read(folder, **SITE).grid.capacities_kw == pytest.approx([100] * 3)


def test_the_flags_reach_the_reader(tmp_path, capsys):
    buses = BUSES.replace("Pd (kW),Q (kvar),Slack", "Winter,Qd,Remark")
    folder = folder_of(tmp_path, buses=buses, lines=None, wires=lines_with("Limit,R,X", "0.1,0.125,0.0625"))
    flags = "--column Winter=load_kw --units kW,MVA --units pu --base-mva 1 --voltage-kv 0.4 --slack 1"
    status, out, err = command(capsys, "import", folder, "--ac", "--table", "wires=lines", *flags.split())
    assert (status, "warning" in err) == (0, False)
    assert "4 buses at 0.4 kV, 3 lines, 1 device (1 grid), 1 island, 150 kW of load" in out
    assert "r_ohm: 0.02," in out

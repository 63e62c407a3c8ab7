"""Every quantity of a MATPOWER case, against values worked out by hand or by pandapower's own converter."""

import json
import math

import numpy as np
import pandapower as pp
import pytest
from pandapower.converter.pypower import from_ppc

from tests.importers.support import command, loads_kw, noted, read, saved

BASE_MVA = 10
# 1 - 2 = 3 - 4, where = is a transformer with its tap at 0.95. The generators cannot be redispatched,
# so the AC check runs the case as it is written.
BUSES = """
    1 3  0    0    0     0    1 1 0 20 1 1.10 0.90
    2 2  0.4  0.1  0     0    1 1 0 20 1 1.10 0.90
    3 1  1.5  0.5  0.05  0.3  1 1 0 20 1 1.08 0.92
    4 1  0.8  0.2  0     0    1 1 0 20 1 1.10 0.90
"""
GENS = """
    1  0     0    9 -9  1.02  10 1  8    -3
    2  0.6   0    9 -9  1.01  10 1  0.6   0.6
    4  0.25  0.1  9 -9  1     10 1  0.25  0.25
"""
BRANCHES = """
    1 2  0.02  0.04  0.002  4    0 0  0     0 1
    2 3  0.01  0.08  0      2.5  0 0  0.95  0 1
    3 4  0.05  0.05  0.001  1.1  0 0  0     0 1
"""


def case_file(folder, buses=BUSES, gens=GENS, branches=BRANCHES):
    text = (
        f"mpc.baseMVA = {BASE_MVA};\nmpc.bus = [{buses}];\nmpc.gen = [{gens}];\nmpc.branch = [{branches}];\n"
    )
    return saved(folder, "case.m", text)


def cells(path, table, *columns):
    """By index, from the tables for the AC check."""
    rows = read(path).imported.topology.network.electrical[table]
    return {row.key: tuple(row.value(column) for column in columns) for row in rows}


def ac_check(capsys, path):
    status, out, err = command(capsys, "solve", path, "--json", "--check-ac")
    assert status == 0, err
    return json.loads(out)["ac"]


def test_ratings_are_in_mva(tmp_path):
    assert [line.capacity_kw for line in read(case_file(tmp_path)).grid.lines] == [4000, 2500, 1100]


def test_generation_and_its_limits_are_in_mw(tmp_path):
    gens = GENS.replace("0.6   0.6", "0.9   0.1")
    suppliers = read(case_file(tmp_path, gens=gens)).grid.suppliers
    # The reference covers 2,700 kW of load and the shunt's 50 kW, less 850 kW from the others.
    assert {bus: each.p_kw for bus, each in suppliers.items()} == {"1": 1900, "2": 600, "4": 250}
    assert {bus: each.min_kw for bus, each in suppliers.items()} == {"1": -3000, "2": 100, "4": 250}
    assert {bus: each.max_kw for bus, each in suppliers.items()} == {"1": 8000, "2": 900, "4": 250}


def test_a_shunt_draws_its_conductance_as_load(tmp_path):
    reading = read(case_file(tmp_path))
    assert loads_kw(reading.grid) == {"1": 0, "2": 400, "3": 1550, "4": 800}
    assert noted(reading, "shunts count as the load", "bus 3")


def test_a_tap_scales_the_reactance(tmp_path):
    # 10,000 kW over 0.04, over 0.08 * 0.95, and over 0.05.
    couplings_kw = [line.coupling_kw for line in read(case_file(tmp_path)).grid.lines]
    assert couplings_kw == pytest.approx([250_000, 131_578.9, 200_000], rel=1e-6)


def test_a_phase_shift_moves_power_between_two_references(tmp_path):
    path = case_file(
        tmp_path,
        buses="1 3 0 0 0 0 1 1 3 20 1 1.1 0.9; 2 3 0 0 0 0 1 1 0 20 1 1.1 0.9",
        gens="1 0 0 9 -9 1 10 1 9 -9; 2 0 0 9 -9 1 10 1 9 -9",
        branches="1 2 0 0.1 0 5 0 0 0 2 1",
    )
    # Bus 1 leads by 3 degrees, of which the shift takes 2. One degree over 0.1 pu is 0.1745 pu.
    assert read(path).grid.suppliers["1"].p_kw == pytest.approx(1745.33, abs=0.01)
    assert cells(path, "trafo", "shift_degree") == {1: (2,)}


def test_the_ac_tables_hold_each_generator_as_its_bus_type_asks(tmp_path):
    path = case_file(tmp_path)
    assert cells(path, "ext_grid", "bus", "vm_pu") == {1: (1, 1.02)}
    assert cells(path, "gen", "bus", "p_mw", "vm_pu") == {2: (2, 0.6, 1.01)}
    assert cells(path, "sgen", "bus", "p_mw", "q_mvar") == {3: (4, 0.25, 0.1)}


def test_the_ac_tables_keep_the_voltage_limits(tmp_path):
    assert cells(case_file(tmp_path), "bus", "min_vm_pu", "max_vm_pu")[3] == (0.92, 1.08)


@pytest.mark.slow
def test_the_ac_check_agrees_with_pandapowers_converter(tmp_path, capsys):
    def matrix(text):
        return np.loadtxt(text.strip().splitlines())

    case = {"baseMVA": BASE_MVA, "bus": matrix(BUSES), "gen": matrix(GENS), "branch": matrix(BRANCHES)}
    net = from_ppc(case)
    pp.runpp(net, numba=False)

    check = ac_check(capsys, case_file(tmp_path))
    voltages_pu = {str(bus): voltage_pu for bus, voltage_pu in net.res_bus.vm_pu.items()}
    assert check["voltages_pu"] == pytest.approx(voltages_pu, abs=1e-6)
    assert check["losses_kw"] == pytest.approx(1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))
    loadings = {line["line"]: line["ac_loading"] for line in check["lines"]}
    assert [loadings["1-2"], loadings["3-4"]] == pytest.approx(list(net.res_line.loading_percent / 100))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tap", "charging_pu", "shunt_mw", "shunt_mvar", "voltage_pu"),
    [
        pytest.param(0.95, 0, 0, 0, 1 / 0.95, id="tap"),
        pytest.param(0, 0, 0, 2, 1 / 0.98, id="capacitor"),
        pytest.param(0, 0, 5, 0, 1 / math.hypot(1, 0.05), id="conductance"),
        pytest.param(0, 0.2, 0, 0, 1 / 0.99, id="line charging"),
        pytest.param(0.95, 0.2, 0, 0, 1 / 0.95 / 0.99, id="transformer charging"),
    ],
)
def test_an_unloaded_end_has_the_voltage_of_a_divider(
    tmp_path, capsys, tap, charging_pu, shunt_mw, shunt_mvar, voltage_pu
):
    """Behind a reactance X = 0.1, an admittance Y sees 1 / tap / |1 + jXY|."""
    path = case_file(
        tmp_path,
        buses=f"1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 0 0 {shunt_mw} {shunt_mvar} 1 1 0 20 1 1.1 0.9",
        gens="1 0 0 9 -9 1 10 1 9 -9",
        branches=f"1 2 0 0.1 {charging_pu} 10 0 0 {tap} 0 1",
    )
    assert ac_check(capsys, path)["voltages_pu"]["2"] == pytest.approx(voltage_pu, abs=1e-6)


def test_a_transformers_charging_at_its_tapped_end_is_behind_the_tap(tmp_path):
    path = case_file(tmp_path, branches=BRANCHES.replace("0      2.5  0 0  0.95", "0.2 2.5 0 0 0.8"))
    # Half of 0.2 pu is 1 Mvar, which 1 / 0.8 of the voltage makes 1.5625. Bus 3 has 0.3 Mvar of its own.
    shunts = sorted(cells(path, "shunt", "bus", "q_mvar").values())
    assert shunts == [(2, pytest.approx(-1.5625)), (3, -1), (3, -0.3)]

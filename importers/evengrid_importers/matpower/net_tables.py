"""A MATPOWER case in pandapower's tables, for the AC check.

Per-unit data needs no base voltage, so every bus gets 1 kV. A branch keeps its row number, as a
transformer if it has a tap or a phase shift and else as a line.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from evengrid_importers.matpower.case import BUS_TYPES, CaseRow, MatpowerCase, tap_ratio
from evengrid_importers.parsed.net_tables import Element, NetTables, Table
from evengrid_importers.parsed.network import SourceNetwork, SourceUnit

_Cells = dict[str, Any]
_Rows = dict[int, _Cells]
"""A table's rows, by their index."""
_LEAST_PU = 1e-7


def electrical_tables(case: MatpowerCase, network: SourceNetwork) -> NetTables:
    table_names = _table_names(case, network)
    makers: dict[str, Callable[[], _Rows]] = {
        "bus": partial(_buses, case),
        "load": partial(_loads, case),
        "shunt": partial(_shunts, case),
        "line": partial(_branches, case, tapped=False),
        "trafo": partial(_branches, case, tapped=True),
    }
    for name in ("ext_grid", "gen", "sgen", "storage"):
        units = [unit for unit in network.units if table_names[unit.element] == name]
        makers[name] = partial(_units, case, network, units)
    return NetTables(
        settings={"sn_mva": case.base_mva, "f_hz": network.frequency_hz},
        loaders={name: partial(_table, name, make_rows) for name, make_rows in makers.items()},
        table_names=table_names,
    )


def _table_names(case: MatpowerCase, network: SourceNetwork) -> dict[Element, str]:
    bus_types = {bus["BUS_I"]: bus["BUS_TYPE"] for bus in case.buses}
    table_names = {each.element: "trafo" if _is_tapped(each) else "line" for each in case.branches}
    for unit in network.units:
        if unit.kind == "external":
            table_names[unit.element] = "ext_grid"
        elif unit.kind == "storage":
            table_names[unit.element] = "storage"
        elif case.gen_of(unit.element) and bus_types[_bus_number(unit, network)] == BUS_TYPES["PV"]:
            table_names[unit.element] = "gen"
        else:
            table_names[unit.element] = "sgen"
    return table_names


def _table(name: str, make_rows: Callable[[], _Rows]) -> Table:
    return Table.of_rows(name, make_rows())


def _buses(case: MatpowerCase) -> _Rows:
    rows = {}
    for bus in case.buses:
        # A reference bus often has both limits at 1, whatever voltage its generator holds.
        has_band = bus["VMIN"] < bus["VMAX"]
        rows[int(bus["BUS_I"])] = {
            "vn_kv": 1.0,
            "in_service": bus["BUS_TYPE"] != BUS_TYPES["NONE"],
            "min_vm_pu": bus["VMIN"] if has_band else None,
            "max_vm_pu": bus["VMAX"] if has_band else None,
        }
    return rows


def _loads(case: MatpowerCase) -> _Rows:
    return {bus.key: {"bus": int(bus["BUS_I"]), "p_mw": bus["PD"], "q_mvar": bus["QD"]} for bus in case.buses}


def _shunts(case: MatpowerCase) -> _Rows:
    rows = {}
    for bus in case.buses:
        if drawn_mva := complex(bus["GS"], -bus["BS"]):
            rows[bus.key] = _shunt(bus=bus["BUS_I"], drawn_mva=drawn_mva)
    # pandapower's transformer has no capacitance. Half of each admittance goes to each end, the first
    # behind the tap.
    for branch in case.branches:
        if _is_tapped(branch) and (branch["BR_G"] or branch["BR_B"]) and branch["BR_STATUS"] > 0:
            half_mva = complex(branch["BR_G"], -branch["BR_B"]) * case.base_mva / 2
            key = len(case.buses) + 2 * branch.key
            rows[key] = _shunt(bus=branch["F_BUS"], drawn_mva=half_mva / tap_ratio(branch) ** 2)
            rows[key + 1] = _shunt(bus=branch["T_BUS"], drawn_mva=half_mva)
    return rows


def _shunt(*, bus: float, drawn_mva: complex) -> _Cells:
    return {"bus": int(bus), "p_mw": drawn_mva.real, "q_mvar": drawn_mva.imag, "vn_kv": 1.0, "step": 1}


def _branches(case: MatpowerCase, *, tapped: bool) -> _Rows:
    make_cells = _trafo if tapped else _line
    rows = {}
    for branch in case.branches:
        impedance_pu = complex(branch["BR_R"], branch["BR_X"] or _LEAST_PU)
        if _is_tapped(branch) == tapped:
            rows[branch.key] = make_cells(branch, impedance_pu, case.base_mva)
    return rows


def _trafo(branch: CaseRow, impedance_pu: complex, base_mva: float) -> _Cells:
    r_pu = impedance_pu.real
    x_pu = impedance_pu.imag
    return {
        "hv_bus": int(branch["F_BUS"]),
        "lv_bus": int(branch["T_BUS"]),
        "sn_mva": base_mva,
        "vn_hv_kv": tap_ratio(branch),
        "vn_lv_kv": 1.0,
        "vk_percent": math.copysign(100 * math.hypot(r_pu, x_pu), x_pu),
        "vkr_percent": 100 * r_pu,
        "shift_degree": branch["SHIFT"],
        "pfe_kw": 0.0,
        "i0_percent": 0.0,
        "in_service": branch["BR_STATUS"] > 0,
    }


def _line(branch: CaseRow, impedance_pu: complex, base_mva: float) -> _Cells:
    return {
        "from_bus": int(branch["F_BUS"]),
        "to_bus": int(branch["T_BUS"]),
        "length_km": 1.0,
        "max_i_ka": 1.0,
        "r_ohm_per_km": impedance_pu.real / base_mva,
        "x_ohm_per_km": impedance_pu.imag / base_mva,
        "g_us_per_km": 1e6 * branch["BR_G"] * base_mva,
        "c_nf_per_km": 1e9 * branch["BR_B"] * base_mva / (2 * math.pi * 50),
        "in_service": branch["BR_STATUS"] > 0,
    }


def _is_tapped(branch: CaseRow) -> bool:
    return tap_ratio(branch) != 1 or branch["SHIFT"] != 0


def _units(case: MatpowerCase, network: SourceNetwork, units: list[SourceUnit]) -> _Rows:
    rows = {}
    for unit in units:
        key = int(unit.element.key)
        cells = {"bus": _bus_number(unit, network), "vm_pu": 1.0, "va_degree": math.degrees(unit.angle_rad)}
        sign = -1 if unit.kind == "storage" else 1
        cells |= {"p_mw": sign * (unit.p_kw or 0.0) / 1000, "q_mvar": sign * unit.ac.q_kvar / 1000}
        if gen := case.gen_of(unit.element):
            cells |= {"vm_pu": gen["VG"], "p_mw": gen["PG"], "q_mvar": gen["QG"]}
        rows[key] = cells
    return rows


def _bus_number(unit: SourceUnit, network: SourceNetwork) -> int:
    return int(network.nodes[unit.node].element.key)

"""A MATPOWER case in pandapower's tables, for the AC check.

Per-unit data needs no base voltage, so every bus gets 1 kV. A branch keeps its row number, as a
transformer if it has a tap or a phase shift and else as a line.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

from evengrid_grid.importing.element import Element
from evengrid_grid.importing.matpower.case import Case, Entry
from evengrid_grid.importing.matpower.columns import BUS_TYPES
from evengrid_grid.importing.net_tables import NetTables, Table
from evengrid_grid.importing.network import Network

_Rows = Iterator[tuple[int, dict[str, Any]]]
_LEAST_PU = 1e-7


def electrical_tables(case: Case, network: Network) -> NetTables:
    types = {bus["BUS_I"]: bus["BUS_TYPE"] for bus in case.buses}
    homes = {Element("branch", each.key): "trafo" if _is_tapped(each) else "line" for each in case.branches}
    for unit in network.units:
        holds_voltage = types[int(network.nodes[unit.node].element.key)] == BUS_TYPES["PV"]
        homes[unit.element] = "ext_grid" if unit.kind == "external" else "gen" if holds_voltage else "sgen"
    makers = {
        "bus": partial(_buses, case),
        "load": partial(_loads, case),
        "shunt": partial(_shunts, case),
        "line": partial(_branches, case, tapped=False),
        "trafo": partial(_branches, case, tapped=True),
    } | {name: partial(_units, case, network, homes, name) for name in ("ext_grid", "gen", "sgen")}

    def table(name: str) -> Table:
        rows = dict(makers[name]())
        columns = list(next(iter(rows.values()), {}))
        return Table(name, columns, list(rows), [list(row.values()) for row in rows.values()])

    settings = {"sn_mva": case.base_mva, "f_hz": network.frequency_hz}
    return NetTables(settings, {name: partial(table, name) for name in makers}, homes=homes)


def _buses(case: Case) -> _Rows:
    for bus in case.buses:
        # A reference bus often has both limits at 1, whatever voltage its generator holds.
        limits = (bus["VMIN"], bus["VMAX"]) if bus["VMIN"] < bus["VMAX"] else (None, None)
        working = bus["BUS_TYPE"] != BUS_TYPES["NONE"]
        yield (
            int(bus["BUS_I"]),
            {"vn_kv": 1.0, "in_service": working, "min_vm_pu": limits[0], "max_vm_pu": limits[1]},
        )


def _loads(case: Case) -> _Rows:
    for bus in case.buses:
        yield bus.key, {"bus": int(bus["BUS_I"]), "p_mw": bus["PD"], "q_mvar": bus["QD"]}


def _shunts(case: Case) -> _Rows:
    for bus in case.buses:
        shunt = {"bus": int(bus["BUS_I"]), "p_mw": bus["GS"], "q_mvar": -bus["BS"], "vn_kv": 1.0, "step": 1}
        if bus["GS"] or bus["BS"]:
            yield bus.key, shunt
    for branch in case.branches:  # pandapower's transformer has no capacitance
        tap = branch["TAP"] or 1
        if _is_tapped(branch) and branch["BR_B"] and branch["BR_STATUS"] > 0:
            for side, (end, ratio) in enumerate((("F_BUS", tap), ("T_BUS", 1))):
                q_mvar = -branch["BR_B"] * case.base_mva / 2 / ratio**2
                key = len(case.buses) + 2 * branch.key + side
                yield key, {"bus": int(branch[end]), "p_mw": 0.0, "q_mvar": q_mvar, "vn_kv": 1.0, "step": 1}


def _branches(case: Case, tapped: bool) -> _Rows:
    for branch in case.branches:
        tap = branch["TAP"] or 1
        r_pu = branch["BR_R"]
        x_pu = branch["BR_X"] or _LEAST_PU
        if _is_tapped(branch) != tapped:
            continue
        start = int(branch["F_BUS"])
        end = int(branch["T_BUS"])
        if tapped:
            row = {"hv_bus": start, "lv_bus": end, "sn_mva": case.base_mva, "vn_hv_kv": tap, "vn_lv_kv": 1.0}
            row |= {
                "vk_percent": math.copysign(100 * math.hypot(r_pu, x_pu), x_pu),
                "vkr_percent": 100 * r_pu,
            }
            row |= {"shift_degree": branch["SHIFT"], "pfe_kw": 0.0, "i0_percent": 0.0}
        else:
            row = {"from_bus": start, "to_bus": end, "length_km": 1.0, "max_i_ka": 1.0}
            row |= {"r_ohm_per_km": r_pu / case.base_mva, "x_ohm_per_km": x_pu / case.base_mva}
            row |= {"c_nf_per_km": 1e9 * branch["BR_B"] * case.base_mva / (2 * math.pi * 50)}
        yield branch.key, row | {"in_service": branch["BR_STATUS"] > 0}


def _is_tapped(branch: Entry) -> bool:
    return branch["TAP"] not in (0, 1) or branch["SHIFT"] != 0


def _units(case: Case, network: Network, homes: dict[Element, str], table: str) -> _Rows:
    for unit in network.units:
        if homes[unit.element] != table:
            continue
        bus = int(network.nodes[unit.node].element.key)
        key = int(unit.element.key)
        gen = case.gens[key - 1] if unit.element.table == "gen" else None
        row = {"bus": bus, "vm_pu": gen["VG"] if gen else 1.0, "va_degree": math.degrees(unit.angle_rad)}
        yield key, row | ({"p_mw": gen["PG"], "q_mvar": gen["QG"]} if gen else {})

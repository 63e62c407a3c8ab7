"""What a site needs of each branch's row: its circuit and its rating."""

import math
from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.circuit import circuit_of
from evengrid_grid.schema.lines import SiteLine
from evengrid_importers.csv_tables.branch_rows import BranchRow
from evengrid_importers.network import SourceNetwork
from evengrid_importers.two_port import TwoPort, base_ohm, kva_of

_NAMEPLATE = ("rated_kva", "vk_percent", "vkr_percent", "ratio", "pfe_kw", "i0_percent", "hv_kv", "lv_kv")
_METALS = {"kupfer": "copper", "cuivre": "copper", "cobre": "copper", "aluminio": "aluminium"}
_TAP_RANGE = (0.5, 2.0)


def port_of(row: BranchRow, network: SourceNetwork) -> TwoPort:
    start = network.nodes[row.branch.start]
    end = network.nodes[row.branch.end]
    voltages = f"{start.element} at {start.voltage_kv:g} kV and {end.element} at {end.voltage_kv:g} kV"
    is_level = math.isclose(start.voltage_kv, end.voltage_kv)
    if row.is_transformer and is_level:
        raise row.fault(
            "rated_kva", f"a transformer joins {voltages}; a cable's rating goes under max_a or capacity_kva"
        )
    if not (row.is_transformer or is_level or row.is_in_per_unit):
        raise row.fault(
            "rated_kva", f"a line joins {voltages}; a transformer takes rated_kva, vk_percent and vkr_percent"
        )
    ratings_kva = row.ratings_kva()
    for name, current_a in row.currents_a():
        if not is_level:
            raise row.fault(name, "a transformer's ends differ in current; rate it in kVA")
        ratings_kva.append(kva_of(current_a=current_a, voltage_kv=start.voltage_kv))
    port = _circuit(row, network, start_kv=start.voltage_kv, end_kv=end.voltage_kv)
    port = replace(port, rated_kva=min(ratings_kva) * row.derating if ratings_kva else None)
    return replace(port, parallel=int(row.count)) if row.count.is_integer() else port.scaled(row.count)


def _circuit(row: BranchRow, network: SourceNetwork, *, start_kv: float, end_kv: float) -> TwoPort:
    low_kv = min(start_kv, end_kv)
    keys = _nameplate(row) if row.is_transformer else _cable(row, network, voltage_kv=low_kv)
    is_a_switch = row.table.role == "switches" and keys.keys() == {"max_a"}
    if is_a_switch or keys.get("r_ohm") == keys.get("x_ohm") == 0:
        return TwoPort(series_pu=0j)
    try:  # it is stated and checked as in a site's file
        line = build_part(SiteLine, {"from": "start", "to": "end"} | keys)
    except GridError as error:
        raise row.fault(str(error.path[0]) if error.path else "", error.cause) from None
    if row.is_transformer:
        circuit = circuit_of(line, from_kv=start_kv, to_kv=end_kv, frequency_hz=network.frequency_hz)
    else:
        circuit = circuit_of(line, from_kv=low_kv, to_kv=low_kv, frequency_hz=network.frequency_hz)
    ohm = base_ohm(low_kv)
    ratio = circuit.ratio if row.is_transformer else _tap(row)
    port = TwoPort(series_pu=circuit.series_ohm / ohm, shunt_pu=circuit.shunt_siemens * ohm, ratio=ratio)
    return port if circuit.from_is_high else port.turned()


def _nameplate(row: BranchRow) -> dict[str, object]:
    """A spreadsheet may hold 0 where a column does not apply."""
    numbers = {name: row.number(name) for name in _NAMEPLATE}
    return {name: value for name, value in numbers.items() if value or (value == 0 and name == "vkr_percent")}


def _cable(row: BranchRow, network: SourceNetwork, *, voltage_kv: float) -> dict[str, object]:
    """Ohms come before a cable's name, and that before its cross-section."""
    keys: dict[str, object] = {"max_a": 1}  # its rating is read apart, since the options may supply it
    siemens = row.whole("b_siemens", voltage_kv=voltage_kv) or 0.0
    if c_nf := row.whole("c_nf", voltage_kv=voltage_kv) or 1e9 * siemens / (math.tau * network.frequency_hz):
        keys["c_nf"] = c_nf
    ohms = {
        name: value
        for name in ("r_ohm", "x_ohm")
        if (value := row.whole(name, voltage_kv=voltage_kv)) is not None
    }
    cable = row.column("cable")
    is_named = row.standard_cable() or (
        row.text("cable") and cable and cable.is_own and not row.number("mm2")
    )
    if any(ohms.values()) or not (is_named or row.number("mm2")):
        return keys | ohms
    if length_m := row.number("length_m"):
        keys["length_m"] = length_m
    if is_named:
        return keys | {"cable": row.text("cable")}
    metal = row.text("metal")
    if not metal:
        cause = "a cable without a metal counts as aluminium, which drops more voltage than copper"
        network.notes.append(Caveat(f"{row.table.file.label}: {cause}; state it in a column metal"))
    return keys | {"mm2": row.number("mm2"), "metal": _METALS.get(metal.casefold(), metal or "aluminium")}


def _tap(row: BranchRow) -> float:
    """At the start, as in MATPOWER, where 0 is none."""
    ratio = row.number("ratio") or 1.0
    low, high = _TAP_RANGE
    if not low <= ratio <= high:
        raise row.fault("ratio", f"must be near 1, such as 1.025, not {ratio:g}")
    return ratio

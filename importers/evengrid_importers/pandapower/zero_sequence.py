"""The zero-sequence impedances and vector groups of pandapower's branches, as `runpp_3ph` takes them."""

import math
import re
from contextlib import suppress
from dataclasses import replace

from evengrid_grid.schema.vector_group import DEFAULT_VECTOR_GROUP, VectorGroup, vector_group_of
from evengrid_importers.pandapower.circuits import leakage_pu
from evengrid_importers.pandapower.elements import NetContext
from evengrid_importers.parsed.net_tables import Row
from evengrid_importers.parsed.network import GroupedNotes, SourceBranch, SourceNetwork
from evengrid_importers.parsed.two_port import TRANSPARENT_GROUP, base_ohm

NOTICEABLE_PU = 2e-4
"""The voltage that the external grid's impedance may hide without a warning."""


def read_zero_sequence(net: NetContext) -> None:
    """Complete the circuits of a site's branches. Only an unbalanced site is told what they lack."""
    network = net.network
    is_unbalanced = network.is_unbalanced
    remarks = net.remarks if is_unbalanced else GroupedNotes(SourceNetwork())
    rows = {name: {row.key: row for row in net.tables[name]} for name in ("line", "trafo", "impedance")}
    for branch in network.branches:
        assert branch.port
        element = branch.element
        zero_pu: complex | None = branch.port.series_pu
        if element.table == "line":
            zero_pu = _of_line(
                rows["line"][int(element.key)], network.nodes[branch.start].voltage_kv, remarks
            )
        elif element.table == "trafo":
            zero_pu = _of_trafo(rows["trafo"][int(element.key)], branch, net, remarks)
        elif element.table == "impedance":
            zero_pu = _of_impedance(rows["impedance"][int(element.key)])
        if element.table == "trafo3w":
            remarks.caveat(f"a three-winding transformer counts as {DEFAULT_VECTOR_GROUP}yn5", element)
        if element.table not in rows and not is_unbalanced:
            continue
        if is_unbalanced and element.table != "trafo" and branch.winding != "hv":
            branch.vector_group = TRANSPARENT_GROUP
        branch.port = replace(branch.port, zero_pu=zero_pu or None)
    _name_weak_grids(net, remarks)


def _of_line(row: Row, voltage_kv: float, remarks: GroupedNotes) -> complex:
    zero_ohm = complex(row.number("r0_ohm_per_km", default=0), row.number("x0_ohm_per_km", default=0))
    if row.number("c0_nf_per_km", default=0) not in (0, row.number("c_nf_per_km", default=0)):
        remarks.note("the zero-sequence capacitance counts as c_nf_per_km", row.element)
    return zero_ohm * row.number("length_km") / base_ohm(voltage_kv) / _folded_count(row)


def _of_impedance(row: Row) -> complex:
    zero_pu = complex(row.number("rft0_pu", default=0), row.number("xft0_pu", default=0))
    return zero_pu / (1000 * row.positive("sn_mva"))


def _of_trafo(row: Row, branch: SourceBranch, net: NetContext, remarks: GroupedNotes) -> complex:
    """Give the branch its vector group, and return its zero-sequence impedance at the low side, or 0."""
    assert branch.port
    group = _vector_group(row, remarks)
    branch.vector_group = group and str(group)
    total_percent = row.number("vk0_percent", default=0)
    if not (group and total_percent and row.number("vk_percent")):
        return 0j
    real_percent = row.number("vkr0_percent", default=0) or row.number("vkr_percent", default=0)
    leakage = leakage_pu(total_percent=total_percent, real_percent=real_percent)
    core = complex(row.number("mag0_rx", default=0), 1)
    core *= abs(leakage) * row.number("mag0_percent", default=0) / 100 / abs(core)
    high = leakage * row.number("si0_hv_partial", default=0.5)
    low = leakage - high
    if not core or not group.has_low_neutral:
        own_pu = leakage
    elif group.passes_neutral:
        remarks.caveat("not modelled: the zero-sequence current that magnetises a YNyn core", row.element)
        own_pu = leakage
    elif group.high == "D":
        own_pu = low + high * core / (high + core)
    elif group.low == "zn":  # pandapower's T circuit, and its factor for the zigzag's turns
        products = high * low + low * core + high * core
        own_pu = math.sqrt(3) / 2 * products / (high + (core * low / (core + low) if low else 0))
    else:
        own_pu = low + core
    # The circuit's own impedance has the taps, the rated voltages and the size in it.
    per_own_pu = abs(branch.port.series_pu) / abs(row.number("vk_percent") / 100)
    earthing_ohm = complex(row.number("rn_ohm", default=0), row.number("xn_ohm", default=0))
    earthed = branch.start if group.has_high_neutral else branch.end
    return own_pu * per_own_pu + 3 * earthing_ohm / base_ohm(net.network.nodes[earthed].voltage_kv)


def _vector_group(row: Row, remarks: GroupedNotes) -> VectorGroup | None:
    """The row's windings, with the clock number of `shift_degree`, which is what pandapower goes by."""
    stated = row.text("vector_group")
    windings = re.sub(r"\d+$", "", stated)
    clock = round(row.number("shift_degree", default=0) / 30) % 12
    if not windings:
        remarks.caveat("a transformer without a vector group counts as Dyn", row.element)
        return vector_group_of(f"Dyn{clock}") if clock % 2 and clock != 5 else None
    with suppress(ValueError):
        return vector_group_of(f"{windings}{clock}")
    try:
        group = vector_group_of(stated)
    except ValueError:
        remarks.caveat(f"a vector group that is not modelled counts as {DEFAULT_VECTOR_GROUP}", row.element)
        return None
    remarks.caveat(
        f"shift_degree does not fit the windings, which count as {group}; that decides which phases of the "
        "high side carry the load",
        row.element,
    )
    return group


def _folded_count(row: Row) -> float:
    """The number of parallel circuits if it is not whole, and so is part of the one circuit."""
    count = row.positive("parallel", default=1)
    return 1.0 if count == int(count) else count


def _name_weak_grids(net: NetContext, remarks: GroupedNotes) -> None:
    """Warn of an external grid whose impedance unbalances its voltage in `runpp_3ph`. The mains has none."""
    by_phase_kva = sum(abs(kva) for node in net.network.nodes for kva in node.phase_loads_kva.values())
    by_phase_kva += sum(abs(unit.p_kw or 0.0) for unit in net.network.units if unit.ac.phases)
    for row in net.tables["ext_grid"]:
        short_circuit_kva = 1000 * row.number("s_sc_max_mva", default=0)
        if row.flag("in_service", default=True) and 0 < short_circuit_kva * NOTICEABLE_PU < by_phase_kva:
            remarks.caveat("the mains holds a balanced voltage, whatever its s_sc_max_mva", row.element)

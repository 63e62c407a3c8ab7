"""What a dispatch does in an AC power flow, next to what the lossless active-power model says."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from evengrid.ac_check.dispatched_tables import dispatched_tables, electrical_tables
from evengrid.ac_check.power_flow import solved_net
from evengrid_grid.importing.assembly import Imported
from evengrid_grid.importing.network import Branch
from evengrid_grid.importing.pandapower.tables import NetTables
from evengrid_grid.importing.topology import Link
from evengrid_grid.model.steady_state import OVERLOAD
from evengrid_grid.notes import counted, in_kw, listed
from evengrid_grid.optimum.solution import Solution

VOLTAGE_BAND_PU = (0.9, 1.1)
"""Where the file sets no limits."""
LOADING_GAP = 0.05
LOSS_SHARE = 0.05
_SIDES = {"trafo": ("hv", "lv")}


class AcLine(NamedTuple):
    line: str
    loading: float
    ac_loading: float
    """By current; of parallel branches, the fullest."""


class AcBus(NamedTuple):
    bus: str
    voltage_pu: float
    min_pu: float
    max_pu: float


@dataclass(frozen=True)
class AcCheck:
    converged: bool
    warnings: list[str]
    lines: list[AcLine] = field(default_factory=list)
    buses: list[AcBus] = field(default_factory=list)
    losses_kw: float | None = None

    def as_json(self) -> dict[str, Any]:
        worst = max(self.lines, key=lambda line: line.ac_loading, default=None)
        voltages_pu = {bus.bus: bus.voltage_pu for bus in self.buses}
        return {
            "converged": self.converged,
            "worst_loading": worst.ac_loading if worst else None,
            "worst_line": worst.line if worst else None,
            "min_voltage_pu": min(voltages_pu.values(), default=None),
            "max_voltage_pu": max(voltages_pu.values(), default=None),
            "losses_kw": self.losses_kw,
            "warnings": self.warnings,
            "lines": [line._asdict() for line in self.lines],
            "voltages_pu": voltages_pu,
        }


def check_ac(imported: Imported, solution: Solution) -> AcCheck:
    """Reactive powers, taps and voltage set-points stay as the source has them."""
    tables = electrical_tables(imported, "the AC check")
    net = solved_net(tables, dispatched_tables(imported, solution))
    if net is None:
        return AcCheck(
            False, ["the AC power flow does not converge: the grid may be unable to carry this dispatch"]
        )
    results = _Results(net, tables, imported)
    ids = imported.topology.ids
    links = {frozenset((ids[link.start], ids[link.end])): link for link in imported.links if link.closed}
    lines = [
        AcLine(flow.name, flow.loading, results.current_kva(link) / flow.capacity_kw)
        for flow in solution.lines
        if (link := links.get(frozenset((flow.from_bus, flow.to_bus))))
    ]
    buses = results.buses()
    losses_kw = 1000 * sum(
        float(net[f"res_{name}"].pl_mw.sum()) for name in ("line", "trafo", "trafo3w", "impedance")
    )
    return AcCheck(True, list(_warnings(solution, lines, buses, losses_kw, tables)), lines, buses, losses_kw)


class _Results:
    def __init__(self, net: Any, tables: NetTables, imported: Imported) -> None:
        self._tables = tables
        self._imported = imported
        names = ("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
        self._rows = {name: net[f"res_{name}"].to_dict("index") for name in names}

    def current_kva(self, link: Link) -> float:
        """The joint current as power at nominal voltage, had every branch the fullest one's loading."""
        currents_kva = [self._branch_kva(branch) for branch in link.branches]
        pairs = zip(currents_kva, link.branches, strict=True)
        loadings = [kva / branch.capacity_kw for kva, branch in pairs if branch.capacity_kw]
        return max(loadings) * link.capacity_kw if link.capacity_kw else sum(currents_kva)

    def _branch_kva(self, branch: Branch) -> float:
        element = branch.element
        table = self._tables.homes.get(element, element.table)
        row = self._rows[table][element.key]
        if element.table in ("line", "trafo") and branch.capacity_kw:
            return float(row["loading_percent"]) / 100 * branch.capacity_kw
        nodes = self._imported.topology.network.nodes
        ends = [
            nodes[node].element for node in (branch.start, branch.end) if nodes[node].element.table == "bus"
        ]
        sides = (branch.winding,) if branch.winding else _SIDES.get(table, ("from", "to"))
        return max(
            1000
            * math.hypot(row[f"p_{side}_mw"], row[f"q_{side}_mvar"])
            / float(self._rows["bus"][end.key]["vm_pu"])
            for side, end in zip(sides, ends, strict=True)
        )

    def buses(self) -> list[AcBus]:
        topology = self._imported.topology
        found = []
        rows = {row.key: row for row in self._tables["bus"]}
        for bus in self._imported.grid.buses:
            element = topology.network.nodes[topology.node_named(bus.id)].element
            if element.table == "bus":
                row = rows[int(element.key)]
                low = row.optional("min_vm_pu") or 0.0
                high = row.optional("max_vm_pu") or 2.0
                # pandapower writes 0 and 2 for no limit.
                band = (
                    low if 0 < low < high else VOLTAGE_BAND_PU[0],
                    high if low < high < 2 else VOLTAGE_BAND_PU[1],
                )
                found.append(AcBus(bus.id, float(self._rows["bus"][row.key]["vm_pu"]), *band))
        return found


def _warnings(
    solution: Solution, lines: list[AcLine], buses: list[AcBus], losses_kw: float, tables: NetTables
) -> Iterator[str]:
    hidden = []
    higher = []
    lower = []
    for line in sorted(lines, key=lambda line: -line.ac_loading):
        shown = f"{line.line} ({line.ac_loading:.3f}, not {line.loading:.3f})"
        if line.loading <= OVERLOAD < line.ac_loading:
            hidden.append(shown)
        elif line.ac_loading - line.loading > LOADING_GAP:
            higher.append(shown)
        elif line.ac_loading <= OVERLOAD < line.loading:
            lower.append(shown)
    if hidden:
        yield f"the model misses an OVERLOAD on {counted(len(hidden), 'line')}: {listed(hidden, 4)}"
    if higher:
        yield f"the model understates the loading of {counted(len(higher), 'line')}: {listed(higher, 4)}"
    if lower:
        yield f"the model sees an overload that the current does not bear out: {listed(lower, 4)}"
    outside = [bus for bus in buses if not bus.min_pu - 1e-6 <= bus.voltage_pu <= bus.max_pu + 1e-6]
    if outside := sorted(outside, key=lambda bus: -abs(bus.voltage_pu - 1)):
        places = [f"{bus.bus} ({bus.voltage_pu:.3f} pu; {bus.min_pu:g} to {bus.max_pu:g})" for bus in outside]
        yield f"the model ignores voltage, which is out of limits at {listed(places, 4)}"
    supply_kw = sum(max(output_kw, 0.0) for output_kw in solution.outputs_kw.values())
    if losses_kw > LOSS_SHARE * supply_kw > 0:
        yield f"the set-points leave out losses of {in_kw(losses_kw)}, {losses_kw / supply_kw:.1%} of supply"
    if tables["asymmetric_load"].index or tables["asymmetric_sgen"].index:
        yield "this power flow is balanced, and the net is not: single phases can be worse than shown"

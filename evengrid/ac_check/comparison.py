"""What a dispatch does in an AC power flow, next to what the lossless active-power model says."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from evengrid.ac_check.dispatched_tables import dispatched_tables, electrical_tables, source_powers_kw
from evengrid.ac_check.power_flow import COMPENSATORS, solved_net, with_tap_impedances
from evengrid_grid.limits import excess_kw, excess_pu, is_overloaded
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.notes import counted, in_kw, listed
from evengrid_grid.numeric import Span, clamp
from evengrid_grid.schema.grid import AnyGrid
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.assembly.topology import Edge
from evengrid_importers.pandapower.reader import other_elements, unusual_options
from evengrid_importers.parsed.net_tables import NetTables
from evengrid_importers.parsed.network import SourceBranch

DEFAULT_MIN_PU = 0.9
DEFAULT_MAX_PU = 1.1
"""The voltage band where the file sets no limits."""
_SIDES = {"trafo": ("hv", "lv")}


class AcBus(NamedTuple):
    bus: str
    voltage_pu: float
    min_pu: float
    max_pu: float


class AcResults:
    def __init__(self, *, net: Any, tables: NetTables, imported: Imported[AnyGrid]) -> None:
        self._net = net
        self._tables = tables
        self._imported = imported
        names = ("bus", "line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
        self._rows = {name: net[f"res_{name}"].to_dict("index") for name in names}

    def losses_kw(self) -> float:
        names = ("line", "trafo", "trafo3w", "impedance")
        return 1000 * sum(float(self._net[f"res_{name}"].pl_mw.sum()) for name in names)

    def slack_powers_kw(self) -> dict[str, float]:
        """The power that the slack of each island delivers, by bus id."""
        topology = self._imported.topology
        nodes = zip(topology.network.nodes, topology.bus_of, strict=True)
        ids = {node.element.key: topology.ids[bus] for node, bus in nodes if node.element.table == "bus"}
        net = self._net
        powers_kw: dict[str, float] = defaultdict(float)
        for table, slacks in (("ext_grid", net.ext_grid), ("gen", net.gen[net.gen.slack])):
            for key, bus in slacks.bus[slacks.in_service].items():
                if bus in ids:
                    powers_kw[ids[bus]] += 1000 * float(net[f"res_{table}"].p_mw[key])
        return powers_kw

    def current_kva(self, link: Edge) -> float:
        """A link's current in kVA at the nominal voltage, scaled to the loading of its fullest branch."""
        currents_kva = [self._branch_kva(branch) for branch in link.branches]
        if not link.capacity_kw:
            return sum(currents_kva)
        pairs = zip(currents_kva, link.branches, strict=True)
        fullest = max(kva / branch.capacity_kw for kva, branch in pairs if branch.capacity_kw)
        return fullest * link.capacity_kw

    def buses(self) -> list[AcBus]:
        topology = self._imported.topology
        found = []
        rows = {row.key: row for row in self._tables["bus"]}
        for bus in self._imported.grid.buses:
            element = topology.network.nodes[topology.node_named(bus.id)].element
            if element.table != "bus":
                continue
            row = rows[int(element.key)]
            # pandapower writes 0 and 2 for no limit.
            low_pu = row.optional("min_vm_pu") or 0.0
            high_pu = row.optional("max_vm_pu") or 2.0
            found.append(
                AcBus(
                    bus=bus.id,
                    voltage_pu=self._voltage_pu(row.key),
                    min_pu=low_pu if 0 < low_pu < high_pu else DEFAULT_MIN_PU,
                    max_pu=high_pu if low_pu < high_pu < 2 else DEFAULT_MAX_PU,
                )
            )
        return found

    def _branch_kva(self, branch: SourceBranch) -> float:
        element = branch.element
        table = self._tables.table_names.get(element, element.table)
        row = self._rows[table][element.key]
        if element.table in ("line", "trafo") and branch.capacity_kw:
            return float(row["loading_percent"]) / 100 * branch.capacity_kw
        nodes = self._imported.topology.network.nodes
        ends = [nodes[branch.start].element, nodes[branch.end].element]
        buses = [end for end in ends if end.table == "bus"]
        sides = (branch.winding,) if branch.winding else _SIDES.get(table, ("from", "to"))
        currents_kva = []
        for side, bus in zip(sides, buses, strict=True):
            power_kva = 1000 * math.hypot(row[f"p_{side}_mw"], row[f"q_{side}_mvar"])
            currents_kva.append(power_kva / self._voltage_pu(bus.key))
        return max(currents_kva)

    def _voltage_pu(self, bus_key: int | str) -> float:
        return float(self._rows["bus"][bus_key]["vm_pu"])


LOADING_GAP = 0.05
LOSS_SHARE = 0.05
SHOWN_KW = 0.001


class AcLine(NamedTuple):
    line: str
    loading: float
    ac_loading: float
    """Current over rating in the AC power flow; for parallel branches, that of the fullest."""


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


def check_ac(imported: Imported[AnyGrid], solution: Solution) -> AcCheck:
    """Run an AC power flow on a dispatch, with the source's reactive powers, taps and voltage set-points."""
    tables = electrical_tables(imported, "the AC check")
    approximations: list[str] = []
    changed = dispatched_tables(imported, solution)
    net = solved_net(tables, changed | with_tap_impedances(tables, changed, approximations))
    if net is None:
        warning = "the AC power flow does not converge: the grid may be unable to carry this dispatch"
        return AcCheck(converged=False, warnings=[warning])
    results = AcResults(net=net, tables=tables, imported=imported)
    ids = imported.topology.ids
    links = {frozenset((ids[link.start], ids[link.end])): link for link in imported.links if link.closed}
    lines = []
    for line, flow in zip(solution.grid.lines, solution.lines, strict=True):
        link = links.get(frozenset((line.from_bus, line.to_bus)))
        if link:
            ac_loading = line.loading(results.current_kva(link))
            lines.append(AcLine(line=line.name, loading=flow.loading, ac_loading=ac_loading))
    buses = results.buses()
    losses_kw = results.losses_kw()
    warnings = [
        *_loading_warnings(lines),
        *_slack_warnings(imported, solution, results.slack_powers_kw()),
        *_voltage_warnings(buses),
        *_loss_warnings(solution, losses_kw),
        *_asymmetry_warnings(tables),
        *_omission_warnings(tables, approximations),
    ]
    return AcCheck(converged=True, warnings=warnings, lines=lines, buses=buses, losses_kw=losses_kw)


def _loading_warnings(lines: list[AcLine]) -> Iterator[str]:
    hidden = []
    higher = []
    lower = []
    for line in sorted(lines, key=lambda line: -line.ac_loading):
        shown = f"{line.line} ({line.ac_loading:.3f}, not {line.loading:.3f})"
        if is_overloaded(line.ac_loading) and not is_overloaded(line.loading):
            hidden.append(shown)
        elif line.ac_loading - line.loading > LOADING_GAP:
            higher.append(shown)
        elif is_overloaded(line.loading) and not is_overloaded(line.ac_loading):
            lower.append(shown)
    if hidden:
        yield f"the model misses an OVERLOAD on {counted(len(hidden), 'line')}: {listed(hidden, 4)}"
    if higher:
        yield f"the model understates the loading of {counted(len(higher), 'line')}: {listed(higher, 4)}"
    if lower:
        yield f"the model sees an overload that the current does not bear out: {listed(lower, 4)}"


def _slack_warnings(
    imported: Imported[AnyGrid], solution: Solution, slack_kw: dict[str, float]
) -> Iterator[str]:
    """Warn of each slack that the losses push beyond its supplier's limits, which a power flow ignores."""
    for bus, supplier in solution.grid.suppliers.items():
        if bus not in slack_kw:
            continue
        sources = imported.sources.get(bus, [])
        output_kw = solution.outputs_kw[bus]
        powers_kw = zip(sources, source_powers_kw(sources, output_kw), strict=True)
        needed_kw = output_kw + slack_kw[bus] - sum(p_kw for each, p_kw in powers_kw if each.is_external)
        if excess_kw(needed_kw, min_kw=supplier.min_kw, max_kw=supplier.max_kw) > SHOWN_KW:
            limit_kw = clamp(needed_kw, supplier.min_kw, supplier.max_kw)
            yield (
                f"with the losses, the supplier at {bus} must deliver {in_kw(needed_kw)}, "
                f"beyond its limit of {in_kw(limit_kw)}"
            )


def _voltage_warnings(buses: list[AcBus]) -> Iterator[str]:
    outside = [bus for bus in buses if excess_pu(bus.voltage_pu, Span(bus.min_pu, bus.max_pu))]
    outside.sort(key=lambda bus: -abs(bus.voltage_pu - 1))
    if outside:
        places = [f"{bus.bus} ({bus.voltage_pu:.3f} pu; {bus.min_pu:g} to {bus.max_pu:g})" for bus in outside]
        yield f"the model ignores voltage, which is out of limits at {listed(places, 4)}"


def _loss_warnings(solution: Solution, losses_kw: float) -> Iterator[str]:
    supply_kw = sum(max(output_kw, 0.0) for output_kw in solution.outputs_kw.values())
    if losses_kw > LOSS_SHARE * supply_kw > 0:
        yield f"the set-points leave out losses of {in_kw(losses_kw)}, {losses_kw / supply_kw:.1%} of supply"


def _asymmetry_warnings(tables: NetTables) -> Iterator[str]:
    if tables["asymmetric_load"].index or tables["asymmetric_sgen"].index:
        yield (
            "this power flow is balanced, and the net is not: single phases can be worse than shown; "
            "solve it with --ac instead, which keeps them"
        )


def _omission_warnings(tables: NetTables, approximations: list[str]) -> Iterator[str]:
    """Warn of whatever could make pandapower's own run of the file differ from this one."""
    yield from approximations
    if options := unusual_options(tables):
        yield f"this power flow does not apply the file's own options: {listed(options)}"
    if others := [str(each) for each in other_elements(tables) if each.table not in COMPENSATORS]:
        yield f"this power flow leaves out {listed(others, 4)}"

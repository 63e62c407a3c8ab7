"""OpenDSS's sources, lines and transformers as branches.

A site's cable has three phases that are alike, and a neutral that is earthed only where it is fed. So each
impedance matrix is reduced to the drop from phase to neutral, and then to its sequence impedances.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_grid.phases import PHASES
from evengrid_importers.opendss.feeder import PHASE_OF_NODE, DssFeeder
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import AcData, SourceBranch, SourceUnit, inner_node, spread_voltages
from evengrid_importers.parsed.two_port import (
    TRANSPARENT_GROUP,
    TwoPort,
    WindingVoltage,
    base_ohm,
    coupling_of,
    kva_of,
    transformer_port,
)

SAME_LEVEL = 0.15
"""A rated voltage is within this share of the voltage base that it belongs to."""
UNEVEN_SHARE = 0.01
"""The share of a line's own impedance by which its phases may differ without a warning."""
MOST_SOURCE_KVA = 1e9
_WHOLE_MATRIX = 2
_IN_ORDER = [1, 2, 3]


class _SelfAndMutual(NamedTuple):
    """The mean of a matrix's diagonal, and that of the rest."""

    own: complex
    mutual: complex

    @classmethod
    def of(cls, matrix: NDArray[Any]) -> "_SelfAndMutual":
        size = len(matrix)
        diagonal = complex(matrix.trace())
        return cls(diagonal / size, (complex(matrix.sum()) - diagonal) / (size**2 - size) if size > 1 else 0j)

    @property
    def positive(self) -> complex:
        return self.own - self.mutual

    @property
    def zero(self) -> complex:
        return self.own + 2 * self.mutual


class FeederBranches:
    def __init__(self, feeder: DssFeeder) -> None:
        self._feeder = feeder
        self._network = feeder.network
        self._remarks = feeder.remarks
        self._transformers = feeder.circuit.Transformers
        self._neutrals = {
            (node, number)
            for _ in feeder.each("line", "reactor", "load")
            for node, numbers in zip(feeder.nodes(), feeder.conductors(), strict=True)
            for number in numbers
            if number > len(PHASES)
        }
        """The nodes and conductors by which a star point may have a neutral."""

    def refuse_unsupported(self) -> None:
        """Refuse, in one message, all that joins buses in a way that a site cannot."""
        feeder = self._feeder
        found: dict[str, list[str]] = defaultdict(list)
        regulated = {feeder.text("transformer") for _ in feeder.each("regcontrol")}
        for element in feeder.each("transformer"):
            if feeder.active.NumPhases != 3:
                kind = "regulators" if element.name in regulated else "transformers"
                found[f"single-phase {kind}"].append(str(element))
            elif feeder.active.NumTerminals != 2:
                found["transformers with more than two windings"].append(str(element))
            elif any(numbers[:3] != _IN_ORDER for numbers in feeder.conductors()):
                found["transformers that swap phases"].append(str(element))
        for element in feeder.each("vsource"):
            if feeder.conductors()[0] != _IN_ORDER or feeder.text("sequence")[:3] != "pos":
                found["sources other than of three phases in their order"].append(str(element))
        phases_between: dict[frozenset[int], set[int]] = {}
        for element in self._lines():
            start, end = ([each if each in PHASE_OF_NODE else 0 for each in at] for at in feeder.conductors())
            phases = set(start) - {0}
            if start != end:
                found["lines that change phase between their ends"].append(str(element))
            elif not phases:
                found["neutrals that are a line of their own"].append(str(element))
            elif phases_between.setdefault(frozenset(feeder.nodes()), phases) != phases:
                found["lines side by side on different phases"].append(str(element))
            elif len(set(self._open_phases())) > 1:
                found["lines that are open on some phases only"].append(str(element))
        if found:
            named = "; and no ".join(f"{what}: {listed(names, 6)}" for what, names in found.items())
            raise GridError(
                f"a site has no {named}. Replace them by three-phase lines or two-winding transformers"
            )

    def assign_voltages(self) -> None:
        """Give each node the voltage base of the source or winding that feeds it, and note its phases."""
        feeder = self._feeder
        nodes = self._network.nodes
        cables = [self._bare_branch(element) for element in self._lines()]
        for _ in self._lines():
            for node in feeder.nodes():
                feeder.phases_at[node].update(filter(None, map(PHASE_OF_NODE.get, feeder.conductors()[0])))
        for _ in feeder.each("vsource", "transformer"):
            for node in feeder.nodes():
                feeder.phases_at[node].update(PHASES)
        levels_kv = {feeder.nodes()[0]: feeder.number("basekv") for _ in feeder.each("vsource")}
        windings = [
            dict(zip(feeder.nodes(), self._windings_kv(each), strict=True))
            for each in feeder.each("transformer")
        ]
        while levels_kv:
            for node, rated_kv in levels_kv.items():
                nodes[node].voltage_kv = nodes[node].voltage_kv or self._base_kv(rated_kv)
            spread_voltages(nodes, cables)
            fed = (each for each in windings if any(nodes[node].voltage_kv for node in each))
            levels_kv = {node: kv for each in fed for node, kv in each.items() if not nodes[node].voltage_kv}
        for each in nodes:  # no supply reaches these, so they are left out
            each.voltage_kv = each.voltage_kv or 1.0

    def read(self) -> None:
        """Read the branches. This closes them all in OpenDSS, which hides an open one's impedance."""
        feeder = self._feeder
        opened = {element for element in self._all() if any(self._open_phases())}
        for element in self._all():
            for terminal in (1, 2) if element in opened else ():
                feeder.active.Close(terminal, 0)
        feeder.circuit.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for element in feeder.each("vsource"):
            self._add_source(element)
        for element in self._all():
            branch = self._bare_branch(element)
            branch.closed = element not in opened
            branch.vector_group = TRANSPARENT_GROUP
            self._add(
                branch, self._transformer(branch) if element.table == "transformer" else self._line(branch)
            )
        for element in feeder.each("regcontrol", "capcontrol"):
            self._remarks.caveat("these stay where OpenDSS sets them at the script's own loads", element)

    def _lines(self) -> Iterator[Element]:
        """The lines, and the reactors and capacitors in series."""
        feeder = self._feeder
        return (each for each in feeder.each("line", "reactor", "capacitor") if len(set(feeder.nodes())) == 2)

    def _all(self) -> Iterator[Element]:
        yield from self._feeder.each("transformer")
        yield from self._lines()

    def _open_phases(self) -> list[bool]:
        active = self._feeder.active
        if not (active.IsOpen(1, 0) or active.IsOpen(2, 0)):
            return [False]
        return [active.IsOpen(1, k + 1) or active.IsOpen(2, k + 1) for k in range(active.NumPhases)]

    def _bare_branch(self, element: Element) -> SourceBranch:
        start, end = self._feeder.nodes()
        return SourceBranch(element=element, start=start, end=end, capacity_kw=None, coupling_kw=None)

    def _add(self, branch: SourceBranch, port: TwoPort) -> None:
        if not self._network.keeps_phases:
            port = replace(port, zero_pu=None)
            branch.vector_group = None
        branch.port = port
        branch.capacity_kw = port.rated_kva
        branch.coupling_kw = coupling_of(base_kw=1.0, reactance=port.series_pu.imag)
        self._network.branches.append(branch)

    def _base_kv(self, rated_kv: float) -> float:
        """The script's voltage base that is nearest to a rated voltage, or that itself if none is near."""
        stated = "voltagebases" in self._feeder.options
        bases_kv = self._feeder.circuit.Settings.VoltageBases if stated else ()
        near = [float(each) for each in bases_kv if math.isclose(each, rated_kv, rel_tol=SAME_LEVEL)]
        return min(near, key=lambda each: abs(each - rated_kv), default=rated_kv)

    def _add_source(self, element: Element) -> None:
        """Add the external grid. A site's mains has no impedance, so the source's becomes a line."""
        feeder = self._feeder
        network = self._network
        node = feeder.nodes()[0]
        voltage_kv = network.nodes[node].voltage_kv
        if feeder.text("daily") or feeder.text("yearly") or feeder.text("duty"):
            self._remarks.caveat("a source's voltage stays as it is, whatever its shape", element)
        if network.ac:
            impedance = _SelfAndMutual.of(np.linalg.inv(feeder.admittances_siemens()[:3, :3]))
            series_pu = impedance.positive / base_ohm(voltage_kv)
            port = TwoPort(
                series_pu=series_pu,
                zero_pu=impedance.zero / base_ohm(voltage_kv),
                rated_kva=min(1 / abs(series_pu), MOST_SOURCE_KVA),
            )
            network.nodes.append(inner_node(Element("bus", f"inside {element}"), voltage_kv))
            inner = len(network.nodes) - 1
            self._add(
                SourceBranch(element=element, start=inner, end=node, capacity_kw=None, coupling_kw=None), port
            )
            self._remarks.note("a source's impedance is a line, rated at its short-circuit current", element)
            node = inner
        ac = AcData(voltage_pu=feeder.number("pu") * feeder.number("basekv") / voltage_kv)
        network.units.append(SourceUnit(element=element, node=node, kind="external", p_kw=None, ac=ac))

    def _line(self, branch: SourceBranch) -> TwoPort:
        feeder = self._feeder
        element = branch.element
        voltage_kv = self._network.nodes[branch.start].voltage_kv
        start, end = feeder.conductors()
        size = len(start)
        admittances = feeder.admittances_siemens()
        phases = [k for k in range(size) if start[k] in PHASE_OF_NODE]
        neutrals = [k for k in range(size) if k not in phases and (start[k] or end[k])]
        impedances_ohm = _phase_to_neutral_ohm(-admittances[:size, size:], phases, neutrals)
        impedance = _SelfAndMutual.of(impedances_ohm)
        halves = (admittances[:size, :size] + admittances[:size, size:])[np.ix_(phases, phases)]
        charging_siemens = 2 * _SelfAndMutual.of(halves).positive.imag
        if abs(charging_siemens * impedance.positive) < 1e-14:  # what rounding leaves of the difference
            charging_siemens = 0.0
        even_ohm = impedance.mutual + impedance.positive * np.eye(len(phases))
        if np.abs(impedances_ohm - even_ohm).max() > UNEVEN_SHARE * abs(impedance.own):
            self._caveat_by_phase("a line whose phases differ in impedance has their mean", element)
        if neutrals:
            self._caveat_by_phase("a neutral carries all its current, and voltages count against it", element)
        if element.table == "line" and feeder.text("switch") in ("yes", "true"):
            branch.switches = (element,)
        rated_a = feeder.active.NormalAmps if element.table != "capacitor" else 0.0
        port = TwoPort(
            series_pu=impedance.positive / base_ohm(voltage_kv),
            zero_pu=impedance.zero / base_ohm(voltage_kv),
            shunt_pu=1j * charging_siemens * base_ohm(voltage_kv),
            rated_kva=kva_of(current_a=rated_a, voltage_kv=voltage_kv) if rated_a > 0 else None,
        )
        if len(phases) == 3:
            return port
        if not self._network.keeps_phases:
            return port.scaled(len(phases) / 3)
        self._remarks.note("lines of one or two phases have all three, and the others carry nothing", element)
        return replace(port, shunt_pu=port.shunt_pu * len(phases) / 3)

    def _caveat_by_phase(self, text: str, element: Element) -> None:
        if self._network.keeps_phases:
            self._remarks.caveat(text, element)

    def _windings_kv(self, element: Element) -> list[float]:
        return [self._winding(element, number).kV for number in (1, 2)]

    def _winding(self, element: Element, number: int) -> Any:
        self._transformers.Name = element.name
        self._transformers.Wdg = number
        if not (self._transformers.kV > 0 and self._transformers.kVA > 0 and self._transformers.Tap > 0):
            raise GridError(f"winding {number} needs a kV, a kVA and a tap above 0", (str(element),))
        return self._transformers

    def _transformer(self, branch: SourceBranch) -> TwoPort:
        feeder = self._feeder
        element = branch.element
        windings = []
        letters = []
        sizes_kva = []
        resistance_percent = 0.0
        ends = zip((branch.start, branch.end), feeder.conductors(), strict=True)
        for number, (node, conductors) in enumerate(ends, start=1):
            winding = self._winding(element, number)
            windings.append(
                WindingVoltage(rated_pu=winding.kV / self._network.nodes[node].voltage_kv, tap=winding.Tap)
            )
            sizes_kva.append(winding.kVA)
            resistance_percent += winding.R
            has_neutral = conductors[3] == 0 or winding.Rneut >= 0 or (node, conductors[3]) in self._neutrals
            letters.append("D" if winding.IsDelta else "YN" if has_neutral else "Y")
            if not winding.IsDelta and conductors[3] and (winding.Rneut > 0 or winding.Xneut):
                self._caveat_by_phase("a star point counts as earthed without an impedance", element)
        leakage_pu = complex(resistance_percent, self._transformers.Xhl) / 100
        start_kv, end_kv = self._windings_kv(element)
        high, low = letters if start_kv >= end_kv else reversed(letters)
        clock = (
            0 if (high == "D") == (low == "D") else 11 if feeder.text("leadlag") in ("lead", "euro") else 1
        )
        branch.vector_group = f"{high}{low.lower()}{clock}"
        port = transformer_port(
            size_kva=sizes_kva[0],
            leakage_pu=leakage_pu,
            core_pu=complex(feeder.number("%noloadloss"), -feeder.number("%imag")) / 100,
            start=windings[0],
            end=windings[1],
        )
        return replace(port, rated_kva=min(sizes_kva))


def _phase_to_neutral_ohm(
    series_siemens: NDArray[np.complex128], phases: list[int], neutrals: list[int]
) -> NDArray[np.complex128]:
    """The drop of each phase against the neutral by each phase's current, all of which returns in that.

    A conductor that is in neither list is earthed at both ends, and so has no drop.
    """
    columns = [[k] for k in phases] + ([neutrals] if neutrals else [])
    joined = np.array(
        [[k in column for column in columns] for k in range(len(series_siemens))], dtype=np.complex128
    )
    loops = np.eye(len(columns), len(phases), dtype=np.complex128)
    loops[len(phases) :] = -1
    impedances_ohm: NDArray[np.complex128] = (
        loops.T @ np.linalg.inv(joined.T @ series_siemens @ joined) @ loops
    )
    return impedances_ohm

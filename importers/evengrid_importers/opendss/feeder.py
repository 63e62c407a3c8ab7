"""The circuit that a script has built in OpenDSS, and the network that it fills."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST
from evengrid_grid.phases import PHASES, PhaseName
from evengrid_importers.opendss.script import ScriptRunner
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import SourceNetwork, SourceNode

PHASE_OF_NODE: dict[int, PhaseName] = dict(enumerate(PHASES, start=1))
"""The phase that each of a bus's numbered nodes is. Node 0 is the earth, and any other is a neutral."""


class DssFeeder:
    """What the readers of one circuit share. OpenDSS tells of one element at a time: the active one."""

    def __init__(self, script: ScriptRunner, network: SourceNetwork) -> None:
        if not script.engine.NumCircuits:
            raise GridError(
                "the script makes no circuit; give the one that has New Circuit, often Master.dss"
            )
        self.engine = script.engine
        self.circuit: Any = script.engine.ActiveCircuit
        self.active: Any = self.circuit.ActiveCktElement
        self.options = script.options
        self.remarks = script.remarks
        self.network = network
        self.phases_at: dict[int, set[PhaseName]] = defaultdict(set)
        """The phases that a branch or a source brings to each node."""
        self.engine.Text.Command = "makebuslist"
        network.name = self.circuit.Name
        network.frequency_hz = self.circuit.Solution.Frequency
        settings = self.circuit.Settings
        network.nodes = [
            SourceNode(
                Element("bus", name, name),
                min_pu=settings.NormVminpu if "normvminpu" in self.options else None,
                max_pu=settings.NormVmaxpu if "normvmaxpu" in self.options else None,
            )
            for name in self.circuit.AllBusNames
        ]
        self._node_named = {node.element.name: i for i, node in enumerate(network.nodes)}
        self._names: dict[str, list[str]] = defaultdict(list)
        for whole in self.circuit.AllElementNames:
            kind, _, name = whole.lower().partition(".")
            self._names[kind].append(name)

    def each(self, *kinds: str) -> Iterator[Element]:
        """Each enabled element of these classes, which is then the active one."""
        for kind in kinds:
            for name in self._names[kind]:
                self.circuit.SetActiveElement(f"{kind}.{name}")
                if self.active.Enabled:
                    yield Element(kind, name, name)
                else:
                    self.remarks.note("disabled, so left out", f"{kind} {name}")

    def text(self, name: str) -> str:
        """A property of the active element, or of the shape or curve that was last named."""
        return str(self.circuit.ActiveDSSElement.Properties[name].Val).lower()

    def number(self, name: str) -> float:
        text = self.text(name) or "0"
        number = float(text) if text.strip("-") else math.nan  # OpenDSS writes NaN as dashes
        if not abs(number) <= LARGEST:
            raise self.fault(f"its {name} is no finite number")
        return number

    def fault(self, cause: str) -> GridError:
        return GridError(f"{cause}; is one of its values 0?", (self.circuit.ActiveDSSElement.Name,))

    def nodes(self) -> list[int]:
        """The node of each of the active element's terminals."""
        return [self._node_named[bus.partition(".")[0].lower()] for bus in self.active.BusNames]

    def conductors(self) -> list[list[int]]:
        """For each terminal of the active element, the number that each conductor has at its bus."""
        numbers: list[list[int]] = np.reshape(self.active.NodeOrder, (self.active.NumTerminals, -1)).tolist()
        return numbers

    def admittances_siemens(self) -> NDArray[np.complex128]:
        """The active element's matrix, by terminal and then by conductor."""
        size = self.active.NumTerminals * self.active.NumConductors
        matrix: NDArray[np.complex128] = np.array(self.active.Yprim).view(complex).reshape(size, size)
        if not np.isfinite(matrix).all():
            raise self.fault("its impedance is no finite number")
        return matrix

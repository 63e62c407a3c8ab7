"""A grid as another tool's file has it: before buses are fused, and with gaps where the file has them."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from evengrid_grid.notes import Caveat, listed
from evengrid_grid.phases import PhaseName
from evengrid_grid.schema.tap_changer import TapChanger
from evengrid_importers.parsed.net_tables import Element, NetTables
from evengrid_importers.parsed.two_port import TwoPort

if TYPE_CHECKING:
    from evengrid_importers.parsed.year import Year


class LoadModel(NamedTuple):
    """A ZIP load's shares of constant current and constant impedance: real for P, imaginary for Q."""

    by_current: complex
    by_impedance: complex


@dataclass(slots=True)
class SourceNode:
    element: Element
    load_kw: float = 0.0
    load_profile_kw: list[float] | None = None
    # The rest is for a site.
    voltage_kv: float = 0.0
    min_pu: float | None = None
    max_pu: float | None = None
    load_kvar: float = 0.0
    load_profile_kvar: list[float] | None = None
    shunt_kva: complex = 0j
    """What fixed impedances draw at the nominal voltage."""
    load_models: tuple[LoadModel, ...] = ()
    """The voltage dependence of each load at the node."""
    phase_loads_kva: dict[PhaseName, complex] = field(default_factory=dict)
    """The part of `load_kw` and `load_kvar` that is on single phases."""
    phase_profiles_kva: dict[PhaseName, list[complex]] = field(default_factory=dict)
    """The profiles of that part, which the other profiles leave out."""


def inner_node(element: Element, voltage_kv: float) -> SourceNode:
    """A point inside an element. Nothing can be connected there, so its voltage has no limits."""
    return SourceNode(element, voltage_kv=voltage_kv, min_pu=0.0, max_pu=2.0)


@dataclass(slots=True, kw_only=True)
class SourceBranch:
    """A line, transformer or switch with impedance. `start` and `end` index `SourceNetwork.nodes`."""

    element: Element
    start: int
    end: int
    capacity_kw: float | None
    coupling_kw: float | None
    """V^2 / X, with the sign of X. Infinite without impedance, None if the file does not say."""
    closed: bool = True
    shift_rad: float = 0.0
    switches: tuple[Element, ...] = ()
    winding: str = ""
    """Which winding of a three-winding transformer the branch is, if any."""
    port: TwoPort | None = None
    """The branch's pi model, which is read only for a site."""
    tap_changer: TapChanger | None = None
    """A transformer's automatic tap changer. `port` is the circuit at the position where it starts."""
    vector_group: str | None = None
    """A transformer's vector group. Between equal voltages, its start counts as the high side."""
    switch_nodes: dict[Element, int] = field(default_factory=dict)
    """The end that each switch is at."""
    charged_from: int | None = None
    """The node that still energises the branch, if only its other end is open."""

    def open_by(self, element: Element) -> None:
        """Open the branch by `element`, which is one of its switches or the branch itself."""
        node = self.switch_nodes.get(element)
        far_node = None if node is None else self.end if node == self.start else self.start
        self.charged_from = far_node if self.closed or self.charged_from == far_node else None
        self.closed = False


@dataclass(slots=True, kw_only=True)
class BusCoupler:
    """A closed switch between two nodes, which makes them one bus."""

    element: Element
    start: int
    end: int
    closed: bool = True

    def open_by(self, element: Element) -> None:
        self.closed = False


class UnitLimits(NamedTuple):
    """The limits of a unit's active power, each None where the file sets none."""

    min_kw: float | None
    max_kw: float | None


_KIND_BY_WORDS = {
    "pv": re.compile(r"(?i)(?<![a-z])pv(?![a-z])|solar|photovolt"),
    "wind": re.compile(r"(?i)(?<![a-z])(wp|wka|wt)(?![a-z])|wind"),
    "hydro": re.compile(r"(?i)hydro(?!gen)|wasser|run.of.river"),
    "biomass": re.compile(r"(?i)(?<![a-z])bm(?![a-z])|biomass|biogas"),
}


def curtailable_kind(*texts: str) -> str:
    """The kind of curtailable generator that the first telling text names, or else pv."""
    kinds = (kind for text in texts for kind, words in _KIND_BY_WORDS.items() if words.search(text))
    return next(kinds, "pv")


@dataclass(slots=True, kw_only=True)
class AcData:
    """What a site needs to know of a unit besides its active power. None where the file does not say."""

    device_kind: str = "pv"
    """The kind, in a site's file, of a unit that behaves like PV."""
    q_kvar: float = 0.0
    min_kvar: float | None = None
    max_kvar: float | None = None
    rated_kva: float | None = None
    voltage_pu: float | None = None
    """The unit's voltage set-point, if it can hold a voltage."""
    capacity_kwh: float | None = None
    soc: float | None = None
    efficiency: float | None = None
    profile_kw: list[float] | None = None
    """The power that the unit delivers at each step without control."""
    profile_kvar: list[float] | None = None
    phases: tuple[PhaseName, ...] | None = None
    """The phases that share its power, unless they are all three."""


@dataclass(slots=True, kw_only=True)
class SourceUnit:
    """Something that can feed a bus. Positive power is delivered to the grid."""

    element: Element
    node: int
    kind: Literal["external", "generator", "storage", "added", "pv", "load"]
    """What the unit is. "added" comes from --supplier; "pv" and "load" occur only in a site."""
    p_kw: float | None
    """The unit's scheduled power, or None if it takes whatever balances its island."""
    min_kw: float | None = None
    max_kw: float | None = None
    rated_kw: float = 0.0
    angle_rad: float = 0.0
    max_profile_kw: list[float] | None = None
    settings: dict[str, float] = field(default_factory=dict)
    """Keys of a grid file's supplier that the source states, such as the droop."""
    ac: AcData = field(default_factory=AcData)


@dataclass(slots=True, kw_only=True)
class VoltageRegulator:
    """Something that holds a node's voltage with whatever reactive power that takes."""

    element: Element
    node: int
    voltage_pu: float
    column: str = "vm_pu"
    """The column of the element's row that holds the voltage set-point."""
    unit: SourceUnit | None = None
    """The unit that gives the reactive power. Without one, that power is part of the node's load."""


@dataclass
class SourceNetwork:
    name: str = ""
    frequency_hz: float = 50.0
    nodes: list[SourceNode] = field(default_factory=list)
    branches: list[SourceBranch] = field(default_factory=list)
    couplers: list[BusCoupler] = field(default_factory=list)
    units: list[SourceUnit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    times_s: list[float] = field(default_factory=list)
    """The start of each step of the profiles, and the end of the last."""
    year: "Year | None" = None
    """SimBench's year, if it was asked for. The profiles' steps are then its probing steps."""
    is_hand_written: bool = False
    """Whether a user typed it for evengrid, so that schedules are kept and a dark bus is a fault."""
    electrical: NetTables | None = None
    """What an AC power flow needs, if the source has it."""
    ac: bool = False
    """Whether the network is read for a site, with voltages and reactive power."""
    keeps_phases: bool = False
    """Whether the site takes loads and units by phase, and the zero sequence. Otherwise phases are summed."""
    joins_cables: bool = False
    """Whether the format's cables in series are joined by default even if it is balanced."""
    speed_up: float | None = None
    """The speed-up of `times_s`, unless it is that of the options."""
    regulators: list[VoltageRegulator] = field(default_factory=list)
    lost_externals: list[str] = field(default_factory=list)
    """Why each external grid that the file has, and the network has not, is missing."""
    caveats: list[str] = field(default_factory=list)
    """A site's notes on what may make its results differ from the source's. They are shown first."""

    @property
    def is_unbalanced(self) -> bool:
        return any(node.phase_loads_kva for node in self.nodes) or any(unit.ac.phases for unit in self.units)

    def lose_external(self, cause: str) -> None:
        self.lost_externals.append(cause)
        self.caveat(f"an external grid is left out: {cause}")

    def caveat(self, text: str) -> None:
        (self.caveats if self.ac else self.notes).append(Caveat(text))


class GroupedNotes:
    """Notes that hold for many elements, gathered so that each is given once with its subjects."""

    def __init__(self, network: SourceNetwork) -> None:
        self._network = network
        self._subjects: dict[str, dict[str, None]] = defaultdict(dict)
        self._caveat_texts: set[str] = set()

    def note(self, text: str, subject: object) -> None:
        self._subjects[text][str(subject)] = None

    def caveat(self, text: str, subject: object) -> None:
        """Add a note on something that may make the results differ from the source's."""
        self._caveat_texts.add(text)
        self.note(text, subject)

    def flush(self) -> None:
        for text, subjects in self._subjects.items():
            note = f"{text}: {listed(list(subjects), 3)}"
            if text in self._caveat_texts:
                self._network.caveat(note)
            else:
                self._network.notes.append(note)
        self._subjects.clear()


def spread_voltages(nodes: list[SourceNode], cables: Iterable[SourceBranch]) -> None:
    """Give each node without a nominal voltage that of the nodes which cables join it to."""
    joined = defaultdict(list)
    for cable in cables:
        joined[cable.start].append(cable.end)
        joined[cable.end].append(cable.start)
    known = [i for i, node in enumerate(nodes) if node.voltage_kv]
    for i in known:
        for other in joined[i]:
            if not nodes[other].voltage_kv:
                nodes[other].voltage_kv = nodes[i].voltage_kv
                known.append(other)

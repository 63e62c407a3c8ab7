"""What the page is sent of each instant. Buses, lines and devices are indices in the grid file's order."""

from typing import Any, Literal

from msgspec import UNSET, Struct, UnsetType

from evengrid.dashboard.phase_findings import PhaseFindings
from evengrid.runs.curtailment import Curtailment
from evengrid_grid.assess import Supply
from evengrid_grid.limits import Verdict
from evengrid_grid.state import State

SetPointBound = Literal["min", "max", "fixed"]
"""The end of its range at which a supplier's set-point stands. A range of one value is "fixed"."""
CarStage = Literal["free", "waiting", "charging", "full", "left"]


class WorstLine(Struct, frozen=True):
    line: int
    loading: float


class OptimalDispatch(Struct, frozen=True):
    """The central optimum for the loads, limits and breakers of one instant."""

    loading: float
    setpoints_kw: list[float | None]


class Moment(Struct, frozen=True, kw_only=True):
    """A state with its headline figures. Each figure is None where nothing is live to give it."""

    plant: State
    estimates: list[float | None]
    """Each bus's agent's estimate of the worst loading downstream."""
    worst: WorstLine | None
    """The most loaded line that control can relieve. With voltages, that may be any line."""
    worst_uncontrollable: WorstLine | None
    highest: WorstLine | None
    """The most loaded of all lines."""
    frequency_hz: float | None
    """The frequency of the island that is furthest from nominal."""
    optimum: OptimalDispatch | None


class Sample(Struct, frozen=True, kw_only=True):
    """One point of the charts. A value is None while its part is dark, off or unread."""

    t_s: float
    worst: float | None
    uncontrollable: float | None = None
    optimum: float | None = None
    frequency_hz: float | None = None
    dark_buses: int = 0
    voltages_pu: list[float | None] = []
    phase_voltages_pu: list[list[float | None]] = []
    """On an unbalanced site, each bus's voltages on L1, L2 and L3."""
    conductor_loadings: list[float | None] = []
    """On an unbalanced site, the highest loading of any line for each of `CONDUCTORS`."""
    setpoints_kw: list[float | None] = []
    """The set-point of each supplier, or of each device."""
    estimates: list[float | None] = []
    """The estimate of each supplier's agent."""
    outputs_beyond_kw: list[float | None] = []
    """The output of each supplier, or None while that is within its limits."""
    wishes_kw: list[float | None] = []
    """The wish of each device."""
    outputs_kw: list[float | None] = []
    """The output of each device."""
    socs: list[float | None] = []
    """The state of charge of each device that has the role of a battery."""


class CarFindings(Struct, frozen=True, kw_only=True):
    """How a charger's present car, or else its last, stands against its departure."""

    stage: CarStage
    short_kwh: float = 0.0
    """What it will lack when it leaves, or lacked when it left."""
    warning: str = ""
    """That shortfall in words."""


class DeviceFindings(Struct, frozen=True, kw_only=True):
    """What the page remarks on one device, beyond its reading."""

    withheld_kw: float
    """The power by which the device is curtailed or dimmed, or 0 if that is too little to mention."""
    off_setpoint: bool
    import_limit_kw: float | None = None
    """The import limit of a mains connection that has one, and None for every other device."""
    export_limit_kw: float | None = None
    car: CarFindings | None = None
    """Only a charger has this."""


class Findings(Struct, frozen=True, kw_only=True):
    """How a state stands against its limits and its optimum. The page words these, and judges nothing."""

    verdicts: list[Verdict]
    """The verdicts that apply, the gravest first."""
    dark_reasons: list[str]
    islands: list[list[int]]
    """The buses of each live island, if a part that the file has joined runs apart. Otherwise it is empty."""
    overloaded: list[int]
    """The overloaded lines, the worst first."""
    out_of_band: list[int]
    """The buses outside their voltage band, the furthest first."""
    above_band: list[int]
    """The buses of `out_of_band` whose voltage is too high."""
    worst_voltage_bus: int | None
    """The live bus that is furthest outside its band, or else nearest to an end of it."""
    beyond_limits: list[int]
    """The mains connections that import or export more than they may."""
    frequency_alarming: bool
    phases: PhaseFindings | None
    measures_over_limit: list[str]
    """The keys of the measures that are above the value that they are reported against."""
    devices: list[DeviceFindings]
    curtailed_kw: float
    dimmed_kw: float
    supply: Supply
    saturated: dict[int, SetPointBound]
    """The buses whose supplier's set-point is at an end of its range."""
    above_max: list[str]
    """The ids of the suppliers beyond their limits that deliver too much, not too little."""
    curtailment: Curtailment | None
    """The suppliers' generation that minimax curtails, and that `--limit` would keep."""
    optimum_overloaded: bool
    at_optimum: bool
    """The worst loading is as good as equal to the optimum's."""
    limit_kept: bool
    """The worst loading and the optimum's are both within `control.limit`, so neither is the better."""


class AgentAlarms(Struct, frozen=True, kw_only=True):
    """The ids of the buses whose agents report that they cannot do their work."""

    cut_off: list[str]
    """The buses whose agents are cut off, and whose devices are not yet at the fallback."""
    at_fallback: list[str]
    unsolved: list[str]


class FeedEntry(Struct, frozen=True):
    t_s: float | None
    kind: str
    """A notice's kind, or "refusal"."""
    text: str
    clock: dict[str, Any] | UnsetType | None = UNSET
    """The clock that `t_s` is read by, if the plant has since restarted with another."""


def rounded(value: float | None, digits: int = 5) -> float | None:
    """Round finer than any chart, yet so coarsely that a grid at rest gives equal samples."""
    return None if value is None else round(value, digits)

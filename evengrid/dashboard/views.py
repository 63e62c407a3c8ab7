"""What the page is sent. It refers to buses and lines by their index in the grid file, never by name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from datetime import UTC
from typing import Any

from msgspec import Struct

from evengrid.runs.clock import Clock
from evengrid.runs.curtailment import Curtailment
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.assess import Supply
from evengrid_grid.controllers import CONTROLLERS
from evengrid_grid.schema.clock_time import is_dated
from evengrid_grid.schema.forest import line_ends
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.state import State
from evengrid_grid.unknowns import unknowns_of

Severity = Callable[[State], tuple[float, ...]]
"""Ranks instants by one way of being unwell. The greater is the worse."""


class WorstLine(Struct, frozen=True):
    line: int
    loading: float


class Best(Struct, frozen=True):
    """The central optimum for the loads, limits and breakers of one instant."""

    loading: float
    setpoints_kw: list[float | None]


class Moment(Struct, frozen=True):
    """The grid at one instant. The worst lines and the frequency are None where there are none."""

    plant: State
    estimates: list[float | None]
    worst: WorstLine | None
    """Of the controllable lines; on a site, of all."""
    worst_uncontrollable: WorstLine | None
    highest: WorstLine | None
    """Of all lines."""
    frequency_hz: float | None
    optimum: Best | None


class Sample(Struct, frozen=True):
    """One point of the charts. The lists hold the suppliers only."""

    t_s: float
    worst: float | None
    uncontrollable: float | None
    optimum: float | None
    frequency_hz: float | None
    estimates: list[float | None]
    setpoints_kw: list[float | None]
    outputs_beyond_kw: list[float | None]
    """None while an output is within its limits."""


class SiteSample(Struct, frozen=True):
    """One point of a site's charts. Whatever is dark is None."""

    t_s: float
    worst: float | None
    optimum: float | None
    frequency_hz: float | None
    dark_buses: int
    voltages_pu: list[float | None]
    wishes_kw: list[float | None]
    """By device, like the lists that follow."""
    setpoints_kw: list[float | None]
    outputs_kw: list[float | None]
    socs: list[float | None]
    """Of the batteries only."""


AnySample = Sample | SiteSample


class Findings(Struct, frozen=True, kw_only=True):
    """How a site stands against its limits. The page words these, and judges nothing itself."""

    overloaded: list[int]
    """Lines, the worst first."""
    out_of_band: list[int]
    """Buses, the furthest first."""
    beyond_limits: list[int]
    """Mains connections, by their index among the devices."""
    frequency_alarming: bool
    dark_reasons: list[str]
    curtailed_kw: float
    dimmed_kw: float


class GridFindings(Struct, frozen=True, kw_only=True):
    """Likewise, in the paper's model."""

    supply: Supply
    frequency_alarming: bool
    curtailment: Curtailment | None


class FeedEntry(Struct, frozen=True):
    t_s: float | None
    kind: str
    """A notice's kind, or "refusal"."""
    text: str


class PageView(ABC):
    """One grid's snapshots, turned into what its page shows."""

    is_slow_to_solve = False
    """A solve may take seconds, so it must not run in the server's own thread."""

    def __init__(self, grid: AnyGrid) -> None:
        self._grid = grid
        self._ends = line_ends(grid)

    def description(self) -> dict[str, Any]:
        """All that never changes."""
        grid = self._grid
        return {
            "format": grid.format,
            "name": grid.name,
            "law": grid.control.law,
            "laws": {name: each.description for name, each in CONTROLLERS.items()},
            "limit": grid.control.limit,
            "frequency_hz": grid.frequency_hz,
            "has_scenario": bool(grid.scenario.events or grid.scenario.profiles),
            **unknowns_of(grid).as_json(),
        }

    def fits(self, plant: State, state: Summary) -> bool:
        """Whether these can be of this grid."""
        of_lines = (plant.flows_kw, plant.closed, plant.controllable)
        of_buses = (plant.energised, plant.frequencies_hz, plant.loads_kw, plant.supplying)
        of_suppliers = (plant.setpoints_kw, plant.outputs_kw, plant.min_kw, plant.max_kw)
        lines_fit = all(len(each) == len(self._grid.lines) for each in of_lines)
        return lines_fit and all(len(each) == len(self._grid.buses) for each in of_buses + of_suppliers)

    def problem_of(self, plant: State) -> tuple[object, ...]:
        """All that the optimum depends on."""
        return (plant.loads_kw, plant.min_kw, plant.max_kw, plant.supplying, plant.closed)

    @abstractmethod
    def optimum(self, plant: State) -> Best | None: ...

    @abstractmethod
    def moment(self, plant: State, estimates: list[float | None], optimum: Best | None) -> Moment: ...

    @abstractmethod
    def sample(self, moment: Moment) -> AnySample: ...

    @property
    @abstractmethod
    def severities(self) -> list[Severity]: ...

    @abstractmethod
    def findings(self, plant: State, dark_reasons: Sequence[str]) -> Findings | GridFindings: ...

    def _is_live(self, plant: State, line: int) -> bool:
        return plant.closed[line] and plant.energised[self._ends[line][0]]

    def _frequency_hz(self, plant: State) -> float | None:
        """Of the island that is furthest from nominal."""
        buses = zip(plant.frequencies_hz, plant.supplying, plant.energised, strict=True)
        lit_hz = [frequency_hz for frequency_hz, supplying, lit in buses if supplying and lit]
        return max(lit_hz, key=lambda hz: abs(hz - self._grid.frequency_hz), default=None)


def clock_description(clock: Clock) -> dict[str, Any] | None:
    """None if the page shows the run's seconds. `origin_s` is the clock's own reading, from 1970."""
    if not clock.is_shown:
        return None
    origin = clock.origin
    dated = bool(origin and is_dated(origin))
    if origin and not dated:
        origin = origin.replace(year=1970)
    return {
        "origin_s": origin.replace(tzinfo=UTC).timestamp() if origin else None,
        "dated": dated,
        "speed_up": clock.speed_up,
        "starts_s": clock.starts_s,
    }


def worst_among(loadings: dict[int, float]) -> WorstLine | None:
    highest = max(loadings.values(), default=0.0)
    # Lines in series tie, and rounding must not make the name flicker between them.
    return next((WorstLine(k, highest) for k, each in loadings.items() if each >= highest - 1e-6), None)


def rounded(value: float | None) -> float | None:
    """Finer than any chart, and coarse enough that a grid at rest gives equal samples."""
    return None if value is None else round(value, 5)

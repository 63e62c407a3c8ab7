"""What a simulated or live run leaves behind."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from evengrid_broker.protocol.telemetry import Notice, Snapshot
from evengrid_grid.model.grid import Grid
from evengrid_grid.model.steady_state import LineFlow, OperatingPoint
from evengrid_grid.optimum.solution import Solution, solve_grid
from evengrid_plant.observing import grid_at

Span = Annotated[float, Meta(gt=0)]


class Frame(Struct, frozen=True):
    plant: Snapshot
    estimates: list[float | None]
    """Each agent's maximum downstream loading, in the order of the buses; None if it has none."""


class Command(Struct, frozen=True):
    """An operator's command that the plant carried out."""

    t_s: Annotated[float, Meta(ge=0, le=1e12)]
    topic: str
    """What follows cmd/."""
    payload: str


class RunFacts(Struct, kw_only=True):
    """The settings that repeat a run, and the totals that frames are too coarse for."""

    format: Literal[1] = 1
    mode: Literal["simulated", "live"]
    controller: str
    seed: int = 0
    duration_s: Span | None = None
    sample_s: Span | None = None
    play_scenario: bool = True
    complete: bool = False
    peak_loading: float = 0.0
    overloaded_s: float = 0.0
    peak_uncontrollable_loading: float = 0.0
    peak_uncontrollable_line: str | None = None
    """Known in simulated runs only."""
    uncontrollable_overloaded_s: float = 0.0
    messages: int = 0
    lost_synchronism: bool = False
    """At any time in the run."""


@dataclass
class Run:
    grid: Grid = field(repr=False)
    facts: RunFacts
    frames: list[Frame] = field(default_factory=list, repr=False)
    notices: list[Notice] = field(default_factory=list, repr=False)
    commands: list[Command] = field(default_factory=list, repr=False)

    @property
    def peak_loading(self) -> float:
        return self.facts.peak_loading

    @property
    def overloaded_s(self) -> float:
        return self.facts.overloaded_s

    @property
    def messages(self) -> int:
        """Between neighbours."""
        return self.facts.messages

    @cached_property
    def optimum(self) -> Solution:
        """The best dispatch for the loads, limits and breakers at the end."""
        return solve_grid(grid_at(self.grid, self.frames[-1].plant))

    @cached_property
    def final(self) -> Solution:
        """The plant as measured at the end. The explanations that go with it are those of `optimum`."""
        point = operating_point(self.grid, self.frames[-1].plant)
        best = self.optimum
        return Solution(
            **vars(point), grid=best.grid, bottlenecks=best.bottlenecks, shortfall_kw=best.shortfall_kw
        )

    def as_json(self) -> dict[str, Any]:
        facts = self.facts
        last = self.frames[-1].plant
        final = self.final.as_json()
        lit = any(last.energised)
        if not lit:  # a dark grid carries nothing, and that must not read as a good result
            final |= {"worst_loading": None, "frequency_offset_hz": None}
        return {
            "grid": self.grid.name,
            "controller": facts.controller,
            "seed": facts.seed,
            "duration_s": last.t_s,
            "complete": facts.complete,
            "peak_loading": facts.peak_loading,
            "overloaded_s": facts.overloaded_s,
            "peak_uncontrollable_loading": facts.peak_uncontrollable_loading,
            "uncontrollable_overloaded_s": facts.uncontrollable_overloaded_s,
            "messages": facts.messages,
            "lost_synchronism": facts.lost_synchronism,
            "dark": [bus.id for bus, on in zip(self.grid.buses, last.energised, strict=True) if not on],
            "optimum_loading": self.optimum.worst_loading,
            "gap": self.optimum.gap_of(self.final.worst_loading) if lit else None,
            "final": final,
            "events": [{"t_s": each.t_s, "kind": each.kind, "text": each.text} for each in self.notices],
        }


def worst_loading(grid: Grid, snapshot: Snapshot, *, controllable: bool = True) -> float:
    rows = zip(grid.lines, snapshot.flows_kw, snapshot.controllable, strict=True)
    loadings = (line.loading(flow_kw) for line, flow_kw, free in rows if free == controllable)
    return max(loadings, default=0.0)


def operating_point(grid: Grid, snapshot: Snapshot) -> OperatingPoint:
    lines = [
        LineFlow(
            from_bus=line.from_bus,
            to_bus=line.to_bus,
            flow_kw=flow_kw,
            capacity_kw=line.capacity_kw,
            loading=line.loading(flow_kw),
            controllable=controllable,
            closed=closed,
        )
        for line, flow_kw, controllable, closed in zip(
            grid.lines, snapshot.flows_kw, snapshot.controllable, snapshot.closed, strict=True
        )
    ]
    setpoints_kw = {}
    outputs_kw = {}
    offsets_hz = []
    redispatch_kw = 0.0
    for i, bus in enumerate(grid.buses):
        if bus.supplier and snapshot.supplying[i]:
            setpoints_kw[bus.id] = snapshot.setpoints_kw[i]
            outputs_kw[bus.id] = snapshot.outputs_kw[i]
            schedule_kw = min(max(bus.supplier.p_kw, snapshot.min_kw[i]), snapshot.max_kw[i])
            redispatch_kw += abs(snapshot.setpoints_kw[i] - schedule_kw)
            if snapshot.energised[i]:
                offsets_hz.append(snapshot.frequencies_hz[i] - grid.frequency_hz)
    return OperatingPoint(
        setpoints_kw=setpoints_kw,
        outputs_kw=outputs_kw,
        lines=lines,
        frequency_offset_hz=max(offsets_hz, key=abs, default=0.0),
        redispatch_kw=redispatch_kw,
    )

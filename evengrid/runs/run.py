"""What a simulated or live run leaves behind."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, to_builtins

from evengrid.runs.clock import LONG_RUN_S, Clock
from evengrid.runs.curtailment import CurtailmentCheck, RunCurtailment
from evengrid.runs.timeline import Episode, Timeline, quiet_intervals
from evengrid.runs.violations import Overload, SupplyViolation, longest_overload, supply_violation
from evengrid.solving.optimum import SiteSolution, optimum_at
from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.assess import Assessment, assess
from evengrid_grid.limits import VERDICTS, Verdict, is_alarming, is_overloaded
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.points import (
    ALL_DARK,
    SitePoint,
    fields_of,
    point_of,
)
from evengrid_grid.schema.clock_time import checked_clock_time
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.state import AcTotals, Peak, State
from evengrid_grid.totals import Totals, totals_of

Duration = Annotated[float, Meta(gt=0)]


class Frame(Struct, frozen=True):
    """One sample of a run."""

    plant: State
    estimates: list[float | None]
    """Each agent's maximum downstream loading, in the order of the buses; None if it has none."""


class Command(Struct, frozen=True):
    """An operator's command that the plant carried out."""

    t_s: Annotated[float, Meta(ge=0, le=1e12)]
    topic: str
    """The part of its topic that follows cmd/."""
    payload: str


class RunFacts(Struct, kw_only=True):
    """The settings that repeat a run, and the totals that frames are too coarse for."""

    format: Literal[1, 2] = 1
    """The format of its grid file."""
    mode: Literal["simulated", "live"]
    controller: str
    seed: int = 0
    duration_s: Duration | None = None
    sample_s: Duration | None = None
    play_scenario: bool = True
    complete: bool = False
    peak_loading: float = 0.0
    overloaded_s: float = 0.0
    peak_uncontrollable_loading: float = 0.0
    peak_uncontrollable_line: str | None = None
    """The line that reached `peak_uncontrollable_loading`. Only a simulated run records it."""
    uncontrollable_overloaded_s: float = 0.0
    any_line_overloaded_s: float | None = None
    """The time for which any line was overloaded. Only a simulated run records it."""
    longest_overload_s: float | None = None
    """The length of the longest unbroken overload. Only a simulated run records it."""
    messages: int = 0
    lost_synchronism: bool = False
    """Synchronism was lost at some time in the run."""
    peak: Peak | None = None
    """The highest loading of any line. `peak_loading` counts the controllable lines alone."""
    ac: AcTotals | UnsetType = UNSET
    scenario_starts_s: list[Annotated[float, Meta(ge=0, le=1e12)]] = []
    """When the scenario began, and began again after a replay or a restart of the plant."""

    started: str | UnsetType = UNSET
    """With real devices, the wall clock's time at `t_s` 0, in ISO 8601."""
    worst_states: list[State] = []
    """The states of the highest loading and of the extreme voltages, which may lie between two frames."""

    def __post_init__(self) -> None:
        if self.started is not UNSET:
            checked_clock_time(self.started)

    def add_scenario_start(self, t_s: float) -> None:
        if not self.scenario_starts_s or t_s > self.scenario_starts_s[-1]:
            self.scenario_starts_s.append(t_s)


@dataclass
class Run:
    """A grid's frames and events under one controller, and what follows from them."""

    grid: AnyGrid = field(repr=False)
    facts: RunFacts
    frames: list[Frame] = field(default_factory=list, repr=False)
    notices: list[Notice] = field(default_factory=list, repr=False)
    commands: list[Command] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        if self.network.has_voltages:
            self.facts.format = 2
            self.facts.ac = self.facts.ac or AcTotals()

    @cached_property
    def network(self) -> Network:
        return Network(self.grid)

    @property
    def clock(self) -> Clock:
        facts = self.facts
        scenario = self.grid.scenario
        if facts.started:
            return Clock(start=facts.started)
        return Clock(
            start=scenario.start,
            speed_up=scenario.speed_up,
            starts_s=tuple(sorted(facts.scenario_starts_s) or [0.0] * facts.play_scenario),
            is_long=self.end_s >= LONG_RUN_S,
        )

    @property
    def end_s(self) -> float:
        """The time of the last frame, or 0 if there is none yet."""
        return self.frames[-1].plant.t_s if self.frames else 0.0

    @property
    def highest(self) -> Peak | None:
        """The highest loading of any line at any time: the plant's own record, or else that of the frames."""
        return self.facts.peak or self.frame_totals.peak

    @property
    def peak_loading(self) -> float:
        return self.facts.peak_loading

    @property
    def overloaded_s(self) -> float:
        return self.facts.overloaded_s

    @property
    def messages(self) -> int:
        """The number of messages between neighbours."""
        return self.facts.messages

    # What follows is worked out once, so it is for a run that has ended.

    @cached_property
    def timeline(self) -> Timeline:
        times_s = [frame.plant.t_s for frame in self.frames]
        scenario = self.grid.scenario if self.facts.play_scenario else Scenario()
        intervals = quiet_intervals(times_s, notices=self.notices, scenario=scenario)
        return Timeline(times_s=times_s, intervals=intervals, pace=self.clock.pace)

    @cached_property
    def assessments(self) -> list[Assessment]:
        """How each frame stands against the limits."""
        return [assess(self.network, frame.plant) for frame in self.frames]

    @cached_property
    def frame_totals(self) -> Totals:
        """The totals that the frames give. They are coarser than `facts`, but outlive a killed recorder."""
        return totals_of(self.network, self.assessments, speed_up=self.clock.pace)

    @cached_property
    def lacks_readings(self) -> bool:
        """Whether a line or a bus had no reading at some time, so that a violation may have gone unseen."""
        return any(frame.plant.gaps.lines or frame.plant.gaps.buses for frame in self.frames)

    def episodes(self, verdict: Verdict) -> list[Episode]:
        """The runs of frames to which a verdict applies."""
        return self.timeline.episodes([verdict in frame.verdicts for frame in self.assessments])

    @cached_property
    def violations(self) -> list[Verdict]:
        """Every verdict that applied at some time, the gravest first. Empty for a healthy run."""
        facts = self.facts
        totals = facts.ac or AcTotals()
        # The plant's totals see between the frames, and the frames outlive a recorder that died.
        # Real devices' recoveries are those of readings.
        has_recovered = not facts.started and any(notice.kind == "recovery" for notice in self.notices)
        counted: dict[Verdict, object] = {
            "lost synchronism": facts.lost_synchronism,
            "voltage collapse": totals.voltage_collapse,
            # A blackout may be shorter than the time between two frames, but it always ends in a recovery.
            "dark buses": totals.dark_s or has_recovered,
            "overloaded": is_overloaded(max(facts.peak_loading, facts.peak_uncontrollable_loading)),
            "voltage out": totals.furthest_out,
            "mains over limit": totals.beyond_limits_s,
            "frequency out": is_alarming(totals.furthest_offset_hz, nominal_hz=self.network.frequency_hz),
        }
        seen = {verdict for frame in self.assessments for verdict in frame.verdicts}
        # The paper's suppliers may have no inertia, and then answer every step of the load with a spike.
        if self.network.suppliers and all(each.is_spike for each in self.episodes("frequency out")):
            seen.discard("frequency out")
        return [verdict for verdict in VERDICTS if verdict in seen or counted.get(verdict)]

    @cached_property
    def any_line_overloaded_s(self) -> float:
        """The time for which any line was overloaded. `overloaded_s` counts the controllable lines alone."""
        facts = self.facts
        counted_s = facts.ac.overloaded_s if facts.ac else facts.any_line_overloaded_s
        if counted_s is not None and facts.complete:
            return counted_s
        # The totals of an interrupted recording may end before its frames do.
        seen_s = round(self.frame_totals.violated_s["overloaded"], 6)
        if facts.complete:
            seen_s = min(seen_s, facts.overloaded_s + facts.uncontrollable_overloaded_s)
        return max(seen_s, counted_s or 0.0, facts.overloaded_s, facts.uncontrollable_overloaded_s)

    @cached_property
    def longest_overload(self) -> Overload | None:
        peak = self.highest
        if not peak or not is_overloaded(peak.loading):
            return None
        longest_s = self.facts.longest_overload_s if self.facts.complete else None
        return longest_overload(
            self.assessments,
            self.timeline,
            peak=peak,
            total_s=self.any_line_overloaded_s,
            longest_s=longest_s,
        )

    @cached_property
    def supply_strain(self) -> SupplyViolation | None:
        """The suppliers that droop took beyond their limits. A site's devices always keep to theirs."""
        return supply_violation(self.assessments, self.timeline)

    @cached_property
    def furthest_offset_hz(self) -> float:
        """The frequency that was furthest from nominal, less the nominal."""
        counted_hz = self.facts.ac.furthest_offset_hz if self.facts.ac else 0.0
        return max([*(frame.offset_hz or 0.0 for frame in self.assessments), counted_hz], key=abs)

    @cached_property
    def needless_curtailment(self) -> RunCurtailment | None:
        return CurtailmentCheck(self.network, self.facts.controller).over(self.assessments, self.timeline)

    @cached_property
    def optimum(self) -> Solution | SiteSolution:
        """The best dispatch for the loads, limits and breakers at the end."""
        return optimum_at(self.network, self.frames[-1].plant)

    @cached_property
    def final(self) -> Solution | SitePoint:
        """The plant as measured at the end. A `Solution`'s explanations are those of `optimum`."""
        point = point_of(self.network, self.frames[-1].plant)
        if isinstance(point, SitePoint):
            return point
        best = self.optimum
        assert isinstance(best, Solution)
        return Solution(**fields_of(best) | fields_of(point))

    def as_json(self) -> dict[str, Any]:
        facts = self.facts
        last = self.assessments[-1]
        final = self.final.as_json()
        is_live = not last.is_all_dark
        if not is_live:
            final |= ALL_DARK
        best = None if self.network.has_voltages and not is_live else self.optimum
        peak = self.highest
        clock = self.clock
        summary = {
            "grid": self.grid.name,
            "controller": facts.controller,
            "seed": facts.seed,
            "duration_s": self.end_s,
            "complete": facts.complete,
            "max_loading": peak.loading if peak else None,
            "max_line": peak.line if peak else None,
            **({"max_conductor": peak.conductor} if peak and peak.conductor else {}),
            "max_at_s": peak.t_s if peak else None,
            "any_line_overloaded_s": self.any_line_overloaded_s,
            "longest_overload": _optional_json(self.longest_overload),
            "supply_strain": _optional_json(self.supply_strain),
            "furthest_offset_hz": self.furthest_offset_hz,
            "needless_curtailment": _optional_json(self.needless_curtailment),
            **self.network.unknowns.as_json(),
            "peak_loading": facts.peak_loading,
            "overloaded_s": facts.overloaded_s,
            "peak_uncontrollable_loading": facts.peak_uncontrollable_loading,
            "uncontrollable_overloaded_s": facts.uncontrollable_overloaded_s,
            "messages": facts.messages,
            "lost_synchronism": facts.lost_synchronism,
            "dark": last.dark_buses,
            "optimum_loading": best.worst_loading if best else None,
            "gap": best.gap_of(self.final.worst_loading) if best and is_live else None,
            **({"ac": to_builtins(facts.ac)} if facts.ac else {}),
            "clock": clock.as_json(),
            "events": [{"t_s": each.t_s, "kind": each.kind, "text": each.text} for each in self.notices],
        }
        return {**clock.added_to(summary), "final": final}


def _optional_json(record: Any) -> dict[str, Any] | None:
    return asdict(record) if record else None

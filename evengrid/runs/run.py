"""What a simulated or live run leaves behind."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType, to_builtins

from evengrid.runs import strains
from evengrid.runs.clock import LONG_RUN_S, Clock
from evengrid.runs.curtailment import CurtailmentJudge, RunCurtailment
from evengrid.runs.stretches import quiet_stretches
from evengrid.runs.timeline import Timeline
from evengrid.solving.optimum import optimum_at
from evengrid.solving.site_solution import SiteSolution
from evengrid_broker.protocol.telemetry import Notice
from evengrid_grid.assess import Assessment, assess
from evengrid_grid.limits import OVERLOAD, VERDICTS, Verdict, is_alarming, is_overloaded
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.points import ALL_DARK, SitePoint, loadings_of, operating_point, site_point
from evengrid_grid.schema.formats import AnyGrid
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcTotals, Peak, State
from evengrid_grid.unknowns import unknowns_of

Span = Annotated[float, Meta(gt=0)]


class Frame(Struct, frozen=True):
    plant: State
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

    format: Literal[1, 2] = 1
    """That of its grid."""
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
    any_line_overloaded_s: float | None = None
    longest_overload_s: float | None = None
    """Like the one before: known in simulated runs only."""
    messages: int = 0
    lost_synchronism: bool = False
    """At any time in the run."""
    peak: Peak | None = None
    """Over every line."""
    ac: AcTotals | UnsetType = UNSET
    scenario_starts_s: list[Annotated[float, Meta(ge=0, le=1e12)]] = []
    """When the scenario began, and began again after a replay or a restart of the plant."""

    def add_scenario_start(self, t_s: float) -> None:
        if not self.scenario_starts_s or t_s > self.scenario_starts_s[-1]:
            self.scenario_starts_s.append(t_s)


@dataclass
class Run:
    grid: AnyGrid = field(repr=False)
    facts: RunFacts
    frames: list[Frame] = field(default_factory=list, repr=False)
    notices: list[Notice] = field(default_factory=list, repr=False)
    commands: list[Command] = field(default_factory=list, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.grid, Site):
            self.facts.format = 2
            self.facts.ac = self.facts.ac or AcTotals()

    @cached_property
    def network(self) -> Network:
        return Network(self.grid)

    @property
    def clock(self) -> Clock:
        facts = self.facts
        scenario = self.grid.scenario
        return Clock(
            start=scenario.start,
            speed_up=scenario.speed_up,
            starts_s=tuple(sorted(facts.scenario_starts_s) or [0.0] * facts.play_scenario),
            is_long=bool(self.frames) and self.frames[-1].plant.t_s >= LONG_RUN_S,
        )

    @property
    def highest(self) -> Peak | None:
        """The highest loading of any line at any time. A run that was recorded without it has its frames."""
        peak = self.facts.peak
        for frame in [] if peak else self.frames:
            loadings = loadings_of(self.grid, frame.plant)
            loading = max(loadings, default=0.0)
            if loading > (peak.loading + 1e-9 if peak else 0.0):
                peak = Peak(
                    loading=loading, line=self.grid.lines[loadings.index(loading)].name, t_s=frame.plant.t_s
                )
        return peak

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
    def timeline(self) -> Timeline:
        """Like all that follows, it is for a run that has ended."""
        plants = [frame.plant for frame in self.frames]
        scenario = self.grid.scenario if self.facts.play_scenario else Scenario()
        stretches = quiet_stretches([each.t_s for each in plants], notices=self.notices, scenario=scenario)
        return Timeline(plants=plants, stretches=stretches, pace=self.clock.pace)

    @cached_property
    def assessments(self) -> list[Assessment]:
        """One for each frame."""
        return [assess(self.network, frame.plant) for frame in self.frames]

    @cached_property
    def violations(self) -> list[Verdict]:
        """Every verdict that applied at some time, the gravest first. Empty for a healthy run."""
        facts = self.facts
        totals = facts.ac or AcTotals()
        # The plant's totals see between the frames, and the frames outlive a recorder that died.
        counted: dict[Verdict, object] = {
            "lost synchronism": facts.lost_synchronism,
            "voltage collapse": totals.voltage_collapse,
            # A dark spell may be shorter than the time between two frames, but it always ends in a recovery.
            "dark buses": totals.dark_s or any(notice.kind == "recovery" for notice in self.notices),
            "overloaded": is_overloaded(max(facts.peak_loading, facts.peak_uncontrollable_loading)),
            "voltage out": totals.furthest_out,
            "mains over limit": totals.beyond_limits_s,
            "frequency out": is_alarming(totals.furthest_offset_hz, nominal_hz=self.network.frequency_hz),
        }
        seen = {verdict for frame in self.assessments for verdict in frame.verdicts}
        if not (facts.ac or strains.frequency_stays_out(self.grid, self.timeline)):
            seen.discard("frequency out")
        return [verdict for verdict in VERDICTS if verdict in seen or counted.get(verdict)]

    @cached_property
    def any_line_overloaded_s(self) -> float:
        """Where `overloaded_s` counts the controllable lines alone."""
        facts = self.facts
        counted_s = facts.ac.overloaded_s if facts.ac else facts.any_line_overloaded_s
        if counted_s is not None and facts.complete:
            return counted_s
        # The totals of an interrupted recording may end before its frames do.
        spells = self.timeline.spells(strains.overloaded_frames(self.grid, self.timeline))
        seen_s = sum([spell.lasted_s for spell in spells], 0.0)
        if facts.complete:
            seen_s = min(seen_s, facts.overloaded_s + facts.uncontrollable_overloaded_s)
        return max(seen_s, counted_s or 0.0, facts.overloaded_s, facts.uncontrollable_overloaded_s)

    @cached_property
    def longest_overload(self) -> strains.Overload | None:
        peak = self.highest
        if not peak or peak.loading <= OVERLOAD:
            return None
        longest_s = self.facts.longest_overload_s if self.facts.complete else None
        return strains.longest_overload(
            self.grid, self.timeline, peak=peak, total_s=self.any_line_overloaded_s, longest_s=longest_s
        )

    @cached_property
    def supply_strain(self) -> strains.SupplyStrain | None:
        """Where droop took suppliers beyond their limits. A site's devices keep to theirs."""
        return None if isinstance(self.grid, Site) else strains.supply_strain(self.grid, self.timeline)

    @cached_property
    def furthest_offset_hz(self) -> float:
        counted_hz = self.facts.ac.furthest_offset_hz if self.facts.ac else 0.0
        return max([*strains.offsets_hz(self.grid, self.timeline), counted_hz], key=abs)

    @cached_property
    def needless_curtailment(self) -> RunCurtailment | None:
        return CurtailmentJudge(self.grid, self.facts.controller).over(self.timeline)

    @cached_property
    def optimum(self) -> Solution | SiteSolution:
        """The best dispatch for the loads, limits and breakers at the end."""
        return optimum_at(self.grid, self.frames[-1].plant)

    @cached_property
    def final(self) -> Solution | SitePoint:
        """The plant as measured at the end. The explanations that go with it are those of `optimum`."""
        if isinstance(self.grid, Site):
            return site_point(self.grid, self.frames[-1].plant)
        point = operating_point(self.grid, self.frames[-1].plant)
        best = self.optimum
        assert isinstance(best, Solution)
        return Solution(
            **vars(point), grid=best.grid, bottlenecks=best.bottlenecks, shortfall_kw=best.shortfall_kw
        )

    def as_json(self) -> dict[str, Any]:
        facts = self.facts
        last = self.frames[-1].plant
        final = self.final.as_json()
        lit = any(last.energised)
        if not lit:
            final |= ALL_DARK
        best = None if facts.ac and not lit else self.optimum
        peak = self.highest
        clock = self.clock
        summary = {
            "grid": self.grid.name,
            "controller": facts.controller,
            "seed": facts.seed,
            "duration_s": last.t_s,
            "complete": facts.complete,
            "max_loading": peak.loading if peak else None,
            "max_line": peak.line if peak else None,
            "max_at_s": peak.t_s if peak else None,
            "any_line_overloaded_s": self.any_line_overloaded_s,
            "longest_overload": _optional_json(self.longest_overload),
            "supply_strain": _optional_json(self.supply_strain),
            "furthest_offset_hz": self.furthest_offset_hz,
            "needless_curtailment": _optional_json(self.needless_curtailment),
            **unknowns_of(self.grid).as_json(),
            "peak_loading": facts.peak_loading,
            "overloaded_s": facts.overloaded_s,
            "peak_uncontrollable_loading": facts.peak_uncontrollable_loading,
            "uncontrollable_overloaded_s": facts.uncontrollable_overloaded_s,
            "messages": facts.messages,
            "lost_synchronism": facts.lost_synchronism,
            "dark": [bus.id for bus, on in zip(self.grid.buses, last.energised, strict=True) if not on],
            "optimum_loading": best.worst_loading if best else None,
            "gap": best.gap_of(self.final.worst_loading) if best and lit else None,
            **({"ac": to_builtins(facts.ac)} if facts.ac else {}),
            "clock": clock.as_json(),
            "events": [{"t_s": each.t_s, "kind": each.kind, "text": each.text} for each in self.notices],
        }
        return {**clock.added_to(summary), "final": final}


def _optional_json(record: Any) -> dict[str, Any] | None:
    return asdict(record) if record else None

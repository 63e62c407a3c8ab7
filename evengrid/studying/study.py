"""A study as it is asked for, as it runs, and as it ends."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from evengrid.configuring.choices import choose
from evengrid.configuring.settings import with_settings
from evengrid.runs.clock import Clock
from evengrid.studying.fleet_hosting import FleetSearch, GrownFleet
from evengrid.studying.grown_site import GrownSite, HostedRole
from evengrid.studying.hosting import Capacity, HostingSearch
from evengrid.studying.period import HowLong, When, clock_of, step_edges_s
from evengrid.studying.reading import StudyInput
from evengrid.studying.result import ControllerResult
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import STUDY_CONTROLLERS, Stepper, StudyController
from evengrid.studying.timetable import Timetable
from evengrid.studying.totals import StudyTotals, window_totals
from evengrid.studying.workers import Job, OnProgress, run_jobs
from evengrid_grid.arrays import Vector
from evengrid_grid.controllers import controllers_of
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.notes import counted, listed
from evengrid_grid.schema.site import SITE_FORMAT, Site

Hosted = Literal[HostedRole, "charger"]
DEFAULT_MAX_CURTAILMENT = 0.03
MOST_DETAILS = 2.5e8
"""The most numbers that `--detail` may keep, which take 2 GB."""
WORK_OF_A_STEP = {"none": 1, "fallback": 1, "volt-var": 5, "newton": 10}
SIMULATED_WORK = 2000
"""About how long a step takes under each controller and with simulated agents, as a multiple of `none`."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """A study's options. Raises `EvengridError` for a bad one."""

    controllers: Sequence[StudyController] = STUDY_CONTROLLERS
    start: When | None = None
    end: When | None = None
    step: HowLong | None = None
    limit: float | None = None
    hosting: Hosted | None = None
    bus: str | None = None
    max_curtailment: float = DEFAULT_MAX_CURTAILMENT
    detail: bool = False

    def __post_init__(self) -> None:
        if not self.controllers:
            raise EvengridError(f"name at least one controller, such as {listed(STUDY_CONTROLLERS)}")
        if self.hosting not in (None, *get_args(Hosted)):
            raise EvengridError(f"--hosting must be pv, load or charger, not {self.hosting!r}")
        if self.bus is not None and not self.hosting:
            raise EvengridError("--bus goes with --hosting")
        if not (isinstance(self.max_curtailment, int | float) and 0 <= self.max_curtailment < 1):
            raise EvengridError(f"max_curtailment must be a share such as 0.03, not {self.max_curtailment!r}")


@dataclass(frozen=True, kw_only=True)
class Hosting:
    """The hosting capacity under each controller."""

    kind: Hosted
    bus: str | None
    how: str
    """What grows, in words."""
    present_kw: float
    """The present size of what grows, so 0 for a new device."""
    present_vehicles: int | None
    """The chargers that have sessions, if vehicles are hosted."""
    max_curtailment: float
    controllers: dict[str, Capacity]

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"controllers": {name: each.as_json() for name, each in self.controllers.items()}}


@dataclass(frozen=True, kw_only=True)
class Variant:
    """What tells a study from those beside it."""

    label: str = ""
    """Its site's file, or its varied values, in a few words."""
    set: dict[str, Any] = field(default_factory=dict)
    """The values that replace the file's, by ID.KEY."""


@dataclass(frozen=True, kw_only=True)
class StudyResult(Variant):
    """What each controller makes of a site over a period."""

    site: Site = field(repr=False)
    clock: Clock = field(repr=False)
    edges_s: Vector = field(repr=False)
    """When each step begins and the last one ends, in seconds since the scenario's start."""
    controllers: dict[str, ControllerResult] = field(repr=False)
    hosting: Hosting | None
    complete: bool
    """Whether the study ran to its end, and was not interrupted."""
    notes: list[str]

    @property
    def hours(self) -> float:
        return float(self.edges_s[-1] - self.edges_s[0]) / 3600

    @property
    def times(self) -> list[str]:
        """When each step begins, as ISO 8601."""
        return [self.clock.stamp(t_s) or "" for t_s in self.edges_s[:-1].tolist()]

    def as_json(self) -> dict[str, Any]:
        return {
            "grid": self.site.name,
            "label": self.label,
            "set": self.set,
            "complete": self.complete,
            "from": self.clock.stamp(self.edges_s.item(0)),
            "to": self.clock.stamp(self.edges_s.item(-1)),
            "time_zone": self.clock.zone,
            "hours": self.hours,
            "steps": len(self.edges_s) - 1,
            "limit": self.site.control.limit,
            "unrated": [line.name for line in self.site.lines if line.unrated],
            "left_out": list(self.site.left_out),
            "notes": self.notes,
            "profiles": [
                {"drives": each.target.name, "quantity": each.quantity, **each.source.model_dump()}
                for each in self.site.scenario.profiles
                if each.source
            ],
            "controllers": {name: each.as_json() for name, each in self.controllers.items()},
            "hosting": self.hosting and self.hosting.as_json(),
        }


def _by_name(controllers: Sequence[StudyController]) -> dict[str, StudyController]:
    """Each controller once, with a user's own law as its class. Raises `EvengridError` for an unknown one."""
    built_in = list(dict.fromkeys([*STUDY_CONTROLLERS, *controllers_of(SITE_FORMAT)]))
    found: dict[str, StudyController] = {}
    for each in controllers:
        if isinstance(each, str) and ":" not in each and each not in built_in:
            hint = suggestion(each, built_in) or "; give your own as module:Class"
            raise EvengridError(f"a study has the controllers {listed(built_in)}, not {each!r}{hint}")
        name, own_law = (str(each), None) if each in built_in else choose(each)
        if found.setdefault(name, own_law or name) != (own_law or name):
            raise EvengridError(f"two different laws are named {name}; give each class its own name")
    return found


class _Done(NamedTuple):
    steps: int
    totals: dict[str, StudyTotals]
    refusals: list[str]
    """A note on each event that could not be carried out."""


class Studying:
    """A study in progress. A bad request is refused at once, and after Ctrl-C `result` has what is done."""

    def __init__(self, studied: StudyInput, request: Request, variant: Variant | None = None) -> None:
        site = studied.site
        self._site = site = site if request.limit is None else with_settings(site, limit=request.limit)
        self._request = request
        self._variant = variant or Variant()
        self._controllers = _by_name(request.controllers)
        self._names = list(self._controllers)
        self._timetable = Timetable(site, studied.year)
        self._notes: list[str] = []
        self._edges_s = step_edges_s(
            self._timetable, start=request.start, end=request.end, step=request.step, notes=self._notes
        )
        entries = 2 * len(site.devices) + len(site.lines) + len(site.buses)
        if request.detail and entries * len(self._edges_s) * len(self._names) > MOST_DETAILS:
            raise EvengridError("--detail would take more than 2 GB; study less time, or fewer controllers")
        self._growth = growth = request.hosting and self._grown(request.hosting)
        self._done = _Done(steps=0, totals={}, refusals=[])
        self._searches = {name: self._search(growth, name) for name in self._names if growth}

    def _grown(self, hosted: Hosted) -> GrownSite | GrownFleet:
        """What grows. On a site whose only flexible loads are chargers, more load is more vehicles."""
        loads = {part.kind for part in self._site.devices if part.role == "load"}
        if hosted == "charger" or (
            hosted == "load" and loads == {"charger"} and self._site.scenario.sessions
        ):
            return GrownFleet(self._site, bus=self._request.bus)
        return GrownSite(self._timetable, self._edges_s, role=hosted, bus=self._request.bus)

    def _search(self, growth: GrownSite | GrownFleet, name: str) -> HostingSearch | FleetSearch:
        options: dict[str, Any] = {
            "name": name,
            "controller": self._controllers[name],
            "max_share": self._request.max_curtailment,
            "work": self._work_under(name),
        }
        if isinstance(growth, GrownFleet):
            return FleetSearch(growth, self._edges_s, **options)
        return HostingSearch(growth, self._timetable, self._edges_s, **options)

    def run(self, on_progress: OnProgress = lambda stage, share: None) -> StudyResult:
        run_studies([self], on_progress)
        return self.result()

    def study_job(self) -> Job:
        def keep(done: _Done) -> None:
            self._done = done

        return Job(self._step_through, keep, size=sum(map(self._work_under, self._names)))

    def hosting_jobs(self) -> list[Job]:
        return [search.first_job() for search in self._searches.values()]

    @property
    def _capacities(self) -> dict[str, Capacity]:
        return {name: search.capacity for name, search in self._searches.items() if search.capacity}

    def _work_under(self, controller: str) -> float:
        entries = len(self._edges_s) * (len(self._site.buses) + len(self._site.devices))
        return entries * WORK_OF_A_STEP.get(controller, SIMULATED_WORK)

    def _step_through(self, on_progress: OnProgress) -> _Done:
        """Take all controllers through each window in turn, so that they always cover the same period."""
        states = SteadyStates(self._site)
        steppers = {name: Stepper(each, states) for name, each in self._controllers.items()}
        are_slow = any(each.is_simulated for each in steppers.values())
        for window in self._timetable.windows(self._edges_s, are_slow=are_slow):
            totals = {}
            for name, stepper in steppers.items():
                found = window_totals(stepper.through(window), states, detail=self._request.detail)
                totals[name] = self._done.totals[name].plus(found) if self._done.steps else found
            steps = self._done.steps + len(window.hours)
            self._done = _Done(steps=steps, totals=totals, refusals=list(self._timetable.refusals))
            on_progress(
                f"study of {self._variant.label or self._site.name}", steps / (len(self._edges_s) - 1)
            )
        return self._done

    @property
    def _is_complete(self) -> bool:
        is_hosted = len(self._capacities) == len(self._searches)
        return is_hosted and self._done.steps == len(self._edges_s) - 1

    @property
    def has_result(self) -> bool:
        return self._done.steps > 0

    def result(self) -> StudyResult:
        site = self._site
        clock = clock_of(site)
        edges_s = self._edges_s[: self._done.steps + 1]
        totals = self._done.totals
        hosting = None
        if growth := self._growth:
            hosting = Hosting(
                kind=growth.role,
                bus=self._request.bus,
                how=growth.how,
                present_kw=growth.present_kw,
                present_vehicles=growth.present if isinstance(growth, GrownFleet) else None,
                max_curtailment=self._request.max_curtailment,
                controllers=self._capacities,
            )
        return StudyResult(
            **vars(self._variant),
            site=site,
            clock=clock,
            edges_s=edges_s,
            controllers={
                name: ControllerResult(each, site=site, edges_s=edges_s, clock=clock)
                for name, each in totals.items()
            },
            hosting=hosting,
            complete=self._is_complete,
            notes=self._notes + self._remarks(),
        )

    def _remarks(self) -> list[str]:
        site = self._site
        remarks = list(self._done.refusals)
        if unrated := [line.name for line in site.lines if line.unrated]:
            remarks.append(f"these lines have no rating, and may be overloaded unseen: {listed(unrated, 4)}")
        if site.left_out:
            remarks.append(f"these buses of the source are left out: {listed(site.left_out, 4)}")
        missed_kwh = np.min([each.sums.off_schedule_kwh for each in self._done.totals.values()], axis=0)
        if stopped := [part.id for part, kwh in zip(site.devices, missed_kwh, strict=True) if kwh > 0.005]:
            remarks.append(
                f"batteries that were empty or full missed at least {missed_kwh.sum():,.1f} kWh of their "
                f"schedules: {listed(stopped, 3)}"
            )
        end_s = self._edges_s.item(self._done.steps)
        if unended := sum(each.arrives_s < end_s < each.leaves_s - 1e-3 for each in site.scenario.stays):
            remarks.append(
                f"the study ends in the middle of {counted(unended, 'session')}, which cannot count as short"
            )
        if site.relay:
            remarks.append("no relay trips in a study, so an overload lasts as long as its cause")
        return remarks


def run_studies(studies: Sequence[Studying], on_progress: OnProgress = lambda stage, share: None) -> None:
    """Run the studies, and then their hosting searches, each on all cores."""
    run_jobs([each.study_job() for each in studies], on_progress)
    run_jobs([job for each in studies for job in each.hosting_jobs()], on_progress)

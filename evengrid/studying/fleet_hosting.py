"""How many vehicles a site can charge under a controller, found by trying fleets over the period."""

from dataclasses import dataclass
from itertools import cycle, islice
from typing import Literal, NamedTuple

import numpy as np

from evengrid.studying.hosting import USUAL_TRIALS, Capacity
from evengrid.studying.period import clock_of
from evengrid.studying.result import ControllerResult
from evengrid.studying.sessions import StayArrays
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper, StudyController
from evengrid.studying.timetable import Timetable
from evengrid.studying.totals import window_totals
from evengrid.studying.workers import Job, OnProgress
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.charger import Charger
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.schema.site import Site
from evengrid_grid.sessions import FULL_WITHIN_KWH

MOST_TIMES = 8
MOST_ADDED = 64
"""The search gives up at `MOST_TIMES` the present fleet, and this many more."""


class GrownFleet:
    """A site with any number of vehicles. Each is a charger with its sessions, and new ones copy those."""

    role: Literal["charger"] = "charger"

    def __init__(self, site: Site, *, bus: str | None) -> None:
        ids = [each.id for each in site.buses]
        if bus is not None and bus not in ids:
            raise EvengridError(f"{site.name} has no bus {bus[:80]!r}{suggestion(bus[:80], ids)}")
        used = {each.charger for each in site.scenario.sessions}
        self._site = site
        self._bus = bus
        self._fleet = [each for each in site.devices if isinstance(each, Charger) and each.id in used]
        if not self._fleet:
            raise EvengridError(
                f"{site.name} has no sessions for new vehicles to copy; add scenario.sessions"
            )
        self.present = len(self._fleet)
        self.present_kw = self.size_kw(self.present)
        where = f"at {bus}" if bus else "beside it"
        self.how = (
            f"each new vehicle copies one of the {self.present} in turn, with a charger of its own {where}"
        )

    def size_kw(self, count: int) -> float:
        return sum(each.rated_kw for each in islice(cycle(self._fleet), count))

    def site(self, count: int) -> Site:
        """The site with this many vehicles. If that is fewer than it has, the last ones are left out."""
        site = self._site
        gone = {each.id for each in self._fleet[count:]}
        devices = [
            each.model_copy(update={"fallback_kw": None}) if isinstance(each, Charger) else each
            for each in site.devices
            if each.id not in gone
        ]
        sessions = [each for each in site.scenario.sessions if each.charger not in gone]
        for number, copied in enumerate(islice(cycle(self._fleet), self.present, max(count, self.present))):
            name = f"new/{number}"  # no id of a file holds a slash
            devices.append(
                copied.model_copy(update={"id": name, "bus": self._bus or copied.bus, "fallback_kw": None})
            )
            own = (each for each in site.scenario.sessions if each.charger == copied.id)
            sessions += [each.model_copy(update={"charger": name}) for each in own]
        voltages_kv = dict(zip((each.id for each in site.buses), site.voltages_kv, strict=True))
        devices = [
            each.at_voltage(voltages_kv[each.bus]) if isinstance(each, Charger) else each for each in devices
        ]
        events = tuple(each for each in site.scenario.events if each.device not in gone)
        scenario = site.scenario.model_copy(
            update={"sessions": tuple(sessions), "events": events}
        ).at_chargers(devices)
        return site.model_copy(update={"devices": tuple(devices), "scenario": scenario})


@dataclass(frozen=True, kw_only=True)
class FleetCapacity(Capacity):
    """The hosting capacity in vehicles. Its sizes are their chargers' ratings, and its share is missed."""

    vehicles: int | None
    added_vehicles: int


class _FleetTrial(NamedTuple):
    vehicles: int
    share: float | None = None
    fault: str | None = None


class FleetSearch:
    """Bisects one controller's largest fleet. It assumes that no fleet passes if a smaller one fails."""

    def __init__(
        self,
        growth: GrownFleet,
        edges_s: Vector,
        *,
        name: str,
        controller: StudyController,
        max_share: float,
        work: float,
    ) -> None:
        self._growth = growth
        self._edges_s = edges_s
        self._name = name
        self._controller = controller
        self._max_share = max_share
        self._work = work
        self.capacity: Capacity | None = None

    def first_job(self) -> Job:
        def keep(capacity: Capacity) -> None:
            self.capacity = capacity

        return Job(self._search, keep, size=USUAL_TRIALS * self._work)

    def _search(self, on_progress: OnProgress) -> FleetCapacity:
        growth = self._growth
        most = MOST_TIMES * growth.present + MOST_ADDED
        passed = _FleetTrial(0)
        failed = None
        count = growth.present
        while count > passed.vehicles:
            trial = self._trial(count, on_progress)
            if trial.fault:
                failed = trial
            else:
                passed = trial
            count = (passed.vehicles + failed.vehicles) // 2 if failed else min(2 * count, most)
        return FleetCapacity(
            total_kw=growth.size_kw(passed.vehicles) or None,
            added_kw=max(growth.size_kw(passed.vehicles) - growth.present_kw, 0.0),
            withheld_share=passed.share,
            limited_by=failed.fault if failed else None,
            vehicles=passed.vehicles or None,
            added_vehicles=max(passed.vehicles - growth.present, 0),
        )

    def _trial(self, count: int, on_progress: OnProgress) -> _FleetTrial:
        site = self._growth.site(count)
        clock = clock_of(site)
        stays = StayArrays(site, self._edges_s.item(0))
        all_edges_s = stays.with_edges(self._edges_s)
        states = SteadyStates(site)
        stepper = Stepper(self._controller, states)
        delivered_kwh = np.zeros(len(stays.device))
        for window in Timetable(site).windows(all_edges_s, are_slow=stepper.is_simulated):
            totals = window_totals(stepper.through(window), states)
            edges_s = np.append(window.starts_s, window.starts_s[-1] + 3600 * window.hours[-1])
            if fault := ControllerResult(totals, site=site, edges_s=edges_s, clock=clock).first_violation:
                return _FleetTrial(count, fault=fault)
            delivered_kwh += totals.sums.session_kwh
            done = (edges_s[-1] - all_edges_s[0]) / np.ptp(all_edges_s)
            on_progress(f"hosting, {self._name}, trial of {count} vehicles", done)
        # What a car would lack on any grid is not the site's doing.
        reachable_kwh = stays.reachable_kwh * (stays.leaves_s <= all_edges_s[-1] + 1e-3)
        missed_kwh = reachable_kwh - delivered_kwh
        share = float(missed_kwh[missed_kwh > FULL_WITHIN_KWH].sum() / (reachable_kwh.sum() or 1.0))
        fault = (
            f"more than {100 * self._max_share:g}% is missed" if self._max_share else "a vehicle leaves short"
        )
        return _FleetTrial(count, share, fault if share > self._max_share else None)

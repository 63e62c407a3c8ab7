"""How much PV or flexible load a site can take under a controller, found by trying sizes over the period."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S, HOUR_S
from evengrid.studying.period import clock_of
from evengrid.studying.result import ControllerResult
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stepping import Stepper, StudyController
from evengrid.studying.time_steps import Window
from evengrid.studying.timetable import Timetable
from evengrid.studying.totals import window_totals
from evengrid.studying.workers import OnProgress
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.pv import Pv, generation_name
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.schema.site import Site

HostedRole = Literal["pv", "load"]
PRECISION = 0.01
"""The size that fails is at most this share above the one that is reported."""
LEAST = 1e-3
"""Less than this share of the first size that is tried counts as none."""
MOST = 256
"""The search gives up at this multiple of the first size that is tried."""
USUAL_TRIALS = 8
SAMPLE_EVERY = 11
"""Where trials are slow, a search on one day in this many finds the size at which whole trials begin."""
SAMPLE_FROM_DAYS = 60
SUNRISE_H = 5.0
DAYLIGHT_H = 14.0
_POWERS = ("min_kw", "max_kw", "wish_kw", "wish_kvar")
_OF_NEW_DEVICES = {"online": True, "held_pu": 0.0, "soc": 0.5}
_SCALED_KEYS = ("rated_kva", "max_kvar", "min_kvar", "schedule_kvar", "available_kw", "floor_kw", "rated_kw")


class GrownSite:
    """A site with more PV, or more flexible load, than it has, at any size.

    The size is the rating of the PV's inverters, or the sum of the loads' highest demands. For the whole
    site, the devices of that role are scaled. At one bus, or if there are none, new ones are added.
    """

    def __init__(self, timetable: Timetable, edges_s: Vector, *, role: HostedRole, bus: str | None) -> None:
        site = self._site = timetable.site
        ids = [each.id for each in site.buses]
        if bus is not None and bus not in ids:
            raise EvengridError(f"{site.name} has no bus {bus[:80]!r}{suggestion(bus[:80], ids)}")
        self.role = role
        self._devices = devices = timetable.devices
        self._own = devices.have_role(role)
        self._survey(timetable, edges_s)
        self._is_scaled = bus is None and bool(self._peak_kw)
        self.present_kw = float(self._sizes_kw.sum()) if self._is_scaled else 0.0
        shares = self._load_kwh if bus is None else 1.0 * (np.array(ids) == bus)
        if not (self._is_scaled or shares.any()):
            raise EvengridError(f"{site.name} has no load to place new {role} by; name a bus with --bus")
        if role == "load" and not (self._peak_kw or self._peak_load_kw):
            raise EvengridError(
                f"{site.name} has no load in this period, whose profile a new one could follow"
            )
        self._buses = np.flatnonzero(shares * (not self._is_scaled))
        self._shares = shares[self._buses] / (shares.sum() or 1.0)
        self.growing = np.append(self._own & self._is_scaled, np.ones(len(self._buses), dtype=bool))
        """Whether each device of the grown site is one of those that grow."""
        near = [bus in (None, line.from_bus, line.to_bus) for line in site.lines]
        self.line_kva = float(np.max(np.array(site.capacities_kw)[near], initial=1.0))
        self.how = self._in_words(bus)

    def _survey(self, timetable: Timetable, edges_s: Vector) -> None:
        """Find the period's peaks, each bus's energy, and the present size of each growing device."""
        self._peak_kw = self._peak_load_kw = 0.0
        self._load_kwh: Vector = np.zeros(len(self._site.buses))
        for window in timetable.windows(edges_s):
            load_kw = window.inputs.load_kw.clip(0.0)
            self._peak_kw = max(self._peak_kw, np.abs(window.inputs.wish_kw[:, self._own]).sum(axis=1).max())
            self._peak_load_kw = max(self._peak_load_kw, load_kw.sum(axis=1).max())
            self._load_kwh += window.hours[:, 0] @ load_kw
            self._sizes_kw = (
                self._devices.rated_kva if self.role == "pv" else window.catch_up_kw[-1]
            ) * self._own

    def _in_words(self, bus: str | None) -> str:
        noun = "PV system" if self.role == "pv" else "flexible load"
        own = f"{generation_name(self._site.devices)} system" if self.role == "pv" else noun
        if self._is_scaled:
            return f"every {own} is scaled by one factor"
        where = f"a new {noun} at {bus}" if bus else f"a new {noun} at each bus, in proportion to its load,"
        if self._peak_kw:
            return f"{where} follows the site's {own}s"
        return f"{where} " + (
            "has a clear summer day, every day" if self.role == "pv" else "follows the site's load"
        )

    def site(self, size_kw: float) -> Site:
        """The site at this size, for its fallback limits and its power flow. `window` gives its profiles."""
        site = self._site
        if not self._is_scaled:
            new = [
                self._new(bus, size_kw * share)
                for bus, share in zip(self._buses.tolist(), self._shares.tolist(), strict=True)
            ]
            return site.model_copy(update={"devices": (*site.devices, *new)})
        factor = size_kw / self.present_kw
        scaled = [
            _scaled(part, factor, size_kw=its_kw) if part.role == self.role else part
            for part, its_kw in zip(site.devices, self._sizes_kw.tolist(), strict=True)
        ]
        grown = {part.id for part in site.devices if part.role == self.role}
        unscaled = {
            name: tuple(each for each in getattr(site.scenario, name) if each.device not in grown)
            for name in ("profiles", "events")
        }
        return site.model_copy(
            update={"devices": scaled, "scenario": site.scenario.model_copy(update=unscaled)}
        )

    def _new(self, bus: int, size_kw: float) -> DevicePart:
        # No id of a file holds a slash.
        keys: dict[str, Any] = {"id": f"new/{bus}", "bus": self._site.buses[bus].id, "kind": self.role}
        if self.role == "load":
            return FlexibleLoad.model_construct(**keys, demand_kw=size_kw)
        per_kva = size_kw / (self._sizes_kw.sum() or 1.0)
        return Pv.model_construct(
            **keys,
            rated_kva=size_kw,
            max_kvar=per_kva * float(self._devices.max_kvar @ self._own),
            min_kvar=per_kva * float(self._devices.min_kvar @ self._own),
        )

    def window(self, window: Window, size_kw: float) -> Window:
        """The window's inputs for the site at this size."""
        given = window.inputs
        if self._is_scaled:
            factors = np.where(self._own, size_kw / self.present_kw, 1.0)
            inputs = replace(given, **{name: getattr(given, name) * factors for name in _POWERS})
            return replace(window, inputs=inputs, catch_up_kw=window.catch_up_kw * factors)
        sizes_kw = size_kw * self._shares
        wish_kw = self._shape(window)[:, None] * sizes_kw

        def with_new(old: Any, new: Any) -> Any:
            return np.hstack([old, np.broadcast_to(new, wish_kw.shape)])

        new = {
            "min_kw": wish_kw.clip(max=0.0),
            "max_kw": wish_kw.clip(0.0),
            "wish_kw": wish_kw,
            "wish_kvar": 0.0,
        }
        columns = {
            name: with_new(getattr(given, name), each) for name, each in (new | _OF_NEW_DEVICES).items()
        }
        return replace(
            window,
            inputs=replace(given, **columns),
            set_level=with_new(window.set_level, np.nan),
            catch_up_kw=with_new(window.catch_up_kw, sizes_kw),
        )

    def _shape(self, window: Window) -> Vector:
        """The wish at each step of a new device, for each kW of its size."""
        own_kw: Vector = window.inputs.wish_kw[:, self._own].sum(axis=1)
        if self._peak_kw:
            return own_kw / (float(self._sizes_kw.sum()) if self.role == "pv" else self._peak_kw)
        if self.role == "load":
            load_kw: Vector = window.inputs.load_kw.clip(0.0).sum(axis=1)
            return -load_kw / self._peak_load_kw
        start = clock_of(self._site).local(0)
        hour = (HOUR_S * start.hour + 60 * start.minute + window.starts_s) % DAY_S / HOUR_S
        height: Vector = np.sin(np.pi * ((hour - SUNRISE_H) / DAYLIGHT_H).clip(0.0, 1.0)).round(9)
        return height**2


def _scaled(part: DevicePart, factor: float, *, size_kw: float) -> DevicePart:
    """The device at a multiple of its size. Its fallback limit is left to be worked out anew."""
    keys: dict[str, Any] = {
        key: factor * value for key in _SCALED_KEYS if (value := getattr(part, key, None))
    }
    if isinstance(part, FlexibleLoad):
        keys["demand_kw"] = factor * size_kw
    return part.model_copy(update=keys | {"fallback_kw": None})


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The hosting capacity under one controller."""

    total_kw: float | None
    """The largest size that passed. None if the site fails even with next to none."""
    added_kw: float
    """How far that is beyond the present size; 0 if the present size fails."""
    withheld_share: float | None
    """The share of the energy that is curtailed or deferred at that size."""
    limited_by: str | None
    """What goes wrong at a size 1% larger. None if no limit was found."""

    def as_json(self) -> dict[str, Any]:
        return dict(vars(self))


class _Trial(NamedTuple):
    size_kw: float
    share: float | None
    """The share of the energy that was withheld; None if a violation cut the trial short."""
    fault: str | None


class _Bracket(NamedTuple):
    """The largest trial that has passed, and the smallest that has failed."""

    passed: _Trial | None = None
    failed: _Trial | None = None

    @property
    def slope(self) -> float | None:
        """The slope of the withheld share's square root, which is nearly linear in the size."""
        passed, failed = self
        if not (passed and failed and passed.share and failed.share):
            return None
        return (math.sqrt(failed.share) - math.sqrt(passed.share)) / (failed.size_kw - passed.size_kw)


class HostingSearch:
    """Brackets the hosting capacity. It assumes that no size passes if a smaller one fails."""

    def __init__(
        self,
        growth: GrownSite,
        timetable: Timetable,
        edges_s: Vector,
        *,
        max_share: float,
    ) -> None:
        self._growth = growth
        self._timetable = timetable
        self._edges_s = edges_s
        self._max_share = max_share
        self._first_kw = growth.present_kw or growth.line_kva / 2

    def capacity(self, name: str, controller: StudyController, on_progress: OnProgress) -> Capacity:
        self._on_progress: OnProgress = lambda stage, share: on_progress(f"hosting, {name}, {stage}", share)
        guide = _Bracket()
        if controller == "newton" and np.ptp(self._edges_s) >= SAMPLE_FROM_DAYS * DAY_S:
            guide = self._search(controller, guide, every=SAMPLE_EVERY)
        passed, failed = self._search(controller, guide, every=1)
        return Capacity(
            total_kw=passed.size_kw if passed else None,
            added_kw=max(passed.size_kw - self._growth.present_kw, 0.0) if passed else 0.0,
            withheld_share=passed.share if passed else None,
            limited_by=failed.fault if failed else None,
        )

    def _search(self, controller: StudyController, guide: _Bracket, *, every: int) -> _Bracket:
        found = _Bracket()
        size_kw: float | None = guide.passed.size_kw if guide.passed else self._first_kw
        count = 0
        while size_kw:
            stage = f"{'sample' if every > 1 else 'trial'} {count + 1}: {size_kw:,.1f} kW"
            trial = self._trial(controller, size_kw, every=every, stage=stage)
            found = found._replace(failed=trial) if trial.fault else found._replace(passed=trial)
            count += 1
            size_kw = self._next_kw(found, trial, count=count, slope=found.slope or guide.slope)
        return found

    def _next_kw(self, found: _Bracket, last: _Trial, *, count: int, slope: float | None) -> float | None:
        """The size to try next, or None once the bracket is narrow enough."""
        passed, failed = found
        low_kw = passed.size_kw if passed else LEAST * self._first_kw
        high_kw = failed.size_kw if failed else MOST * self._first_kw
        if high_kw <= (1 + PRECISION) * low_kw:
            return None
        if slope and last.share and count < USUAL_TRIALS:
            guess_kw = last.size_kw + (math.sqrt(self._max_share) - math.sqrt(last.share)) / slope
            margin = 1 + 0.9 * PRECISION
            return min(max(guess_kw, low_kw * margin), high_kw / margin)
        if not failed:
            return min(2 * low_kw, high_kw)
        if not passed:
            return high_kw / 2 if count < 3 else low_kw
        return math.sqrt(low_kw * high_kw)

    def _trial(self, controller: StudyController, size_kw: float, *, every: int, stage: str) -> _Trial:
        growth = self._growth
        site = growth.site(size_kw)
        clock = clock_of(site)
        states = SteadyStates(site)
        stepper = Stepper(controller, states)
        sums = None
        done = 0
        for whole in self._timetable.windows(self._edges_s, are_slow=stepper.is_simulated):
            window = whole.only((whole.starts_s - self._edges_s[0]) // DAY_S % every == 0)
            done += len(whole.hours)
            if not len(window.hours):
                continue
            totals = window_totals(stepper.through(growth.window(window, size_kw)), states)
            edges_s = np.append(window.starts_s, self._edges_s[done])
            if fault := ControllerResult(totals, site=site, edges_s=edges_s, clock=clock).first_violation:
                return _Trial(size_kw, share=None, fault=fault)
            sums = sums.plus(totals.sums) if sums else totals.sums
            self._on_progress(stage, done / len(self._edges_s))
        assert sums
        # A small new system must not lose most of its energy unseen among the large old ones.
        groups = (states.devices.have_role(growth.role), growth.growing)
        share = max(float(sums.withheld_kwh @ each / (sums.wished_kwh @ each or 1.0)) for each in groups)
        verb = "curtailed" if growth.role == "pv" else "deferred"
        fault = f"more than {100 * self._max_share:g}% is {verb}" if share > self._max_share else None
        return _Trial(size_kw, share=share, fault=fault)

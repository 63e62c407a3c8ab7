"""A site with more PV or flexible load than it has, and the days on which that tells most."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from evengrid.runs.clock import DAY_S, HOUR_S
from evengrid.studying.period import clock_of
from evengrid.studying.sessions import NO_CAR
from evengrid.studying.time_steps import Window
from evengrid.studying.timetable import Timetable
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.pv import Pv, generation_name
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.phases import phase_shares
from evengrid_grid.schema.phase_checks import slacks_by_bus
from evengrid_grid.schema.site import Site

HostedRole = Literal["pv", "load"]
SAMPLE_EVERY = 11
HARDEST_DAYS = 6
SUNRISE_H = 5.0
DAYLIGHT_H = 14.0
_POWERS = ("min_kw", "max_kw", "wish_kw", "wish_kvar")
_OF_PAUSING = ("least_kw", "wanted_kwh", "to_come_kwh", "leaves_in_h")
_OF_NEW_DEVICES = {"online": True, "held_pu": 0.0, "soc": 0.5}
_SCALED_KEYS = ("rated_kva", "max_kvar", "min_kvar", "schedule_kvar", "available_kw", "floor_kw", "rated_kw")


class TellingDays(NamedTuple):
    hardest: Flags
    """The steps of the days on which a limit is likeliest to break first."""
    typical: Flags
    """The steps of one day in `SAMPLE_EVERY`, evenly from the calmest to the hardest."""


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
        self._own = devices.have_role(role) & ~devices.is_charger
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
        slacks = slacks_by_bus(site)
        self._phases = {each: slacks[ids[each]].phases for each in self._buses.tolist()}
        """The phases of the new device at each bus, which are all that its supply has."""
        self.growing = np.append(self._own & self._is_scaled, np.ones(len(self._buses), dtype=bool))
        """Whether each device of the grown site is one of those that grow."""
        near = [bus in (None, line.from_bus, line.to_bus) for line in site.lines]
        self.line_kva = float(np.max(np.array(site.capacities_kw)[near], initial=1.0))
        self.how = self._in_words(bus)
        self._starts_s = edges_s[:-1]

    def _survey(self, timetable: Timetable, edges_s: Vector) -> None:
        """Find the period's peaks, each bus's energy, and the present size of each growing device."""
        self._load_kwh: Vector = np.zeros(len(self._site.buses))
        own_kw = []
        loads_kw = []
        for window in timetable.windows(edges_s):
            load_kw = window.inputs.load_kw.clip(0.0)
            own_kw.append(window.inputs.wish_kw[:, self._own].sum(axis=1))
            loads_kw.append(load_kw.sum(axis=1))
            self._load_kwh += window.hours[:, 0] @ load_kw
            self._sizes_kw = (
                self._devices.rated_kva if self.role == "pv" else window.catch_up_kw[-1]
            ) * self._own
        self._own_kw = np.concatenate(own_kw)
        self._load_kw = np.concatenate(loads_kw)
        self._peak_kw = float(np.abs(self._own_kw).max())
        self._peak_load_kw = float(self._load_kw.max())

    def telling_days(self, size_kw: float) -> TellingDays:
        """The steps of a few days that stand in for the whole period, at about this size."""
        days = ((self._starts_s - self._starts_s[0]) // DAY_S).astype(np.intp)
        grown_kw = size_kw * self._shape(self._own_kw, self._load_kw, self._starts_s)
        strain_kw = (grown_kw - self._load_kw) * (1 if self.role == "pv" else -1)
        hardest = []
        for values in (strain_kw, np.abs(grown_kw), -strain_kw):
            peaks = np.full(days[-1] + 1, -np.inf)
            np.maximum.at(peaks, days, values)
            hardest += np.argsort(-peaks, kind="stable")[:HARDEST_DAYS].tolist()
        by_strain = np.argsort(
            np.bincount(days, (strain_kw - np.median(strain_kw)).clip(0.0) ** 3), kind="stable"
        )
        typical = by_strain[::-1][SAMPLE_EVERY // 2 :: SAMPLE_EVERY]
        return TellingDays(hardest=np.isin(days, hardest), typical=np.isin(days, typical))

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
            _scaled(part, factor, size_kw=its_kw) if is_own else part
            for part, its_kw, is_own in zip(site.devices, self._sizes_kw.tolist(), self._own, strict=True)
        ]
        grown = {part.id for part, is_own in zip(site.devices, self._own, strict=True) if is_own}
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
        keys["phases"] = self._phases[bus]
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
            return replace(
                window,
                inputs=inputs,
                catch_up_kw=window.catch_up_kw * factors,
                least_kw=window.least_kw * factors,
            )
        sizes_kw = size_kw * self._shares
        sums_kw = (given.wish_kw[:, self._own].sum(axis=1), given.load_kw.clip(0.0).sum(axis=1))
        wish_kw = self._shape(*sums_kw, window.starts_s)[:, None] * sizes_kw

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
        count = given.phase_shares.shape[-1]
        shares = [phase_shares(each)[:count] for each in self._phases.values()]
        new_shares = np.broadcast_to(shares, (*wish_kw.shape, count))
        return replace(
            window,
            inputs=replace(given, **columns, phase_shares=np.hstack([given.phase_shares, new_shares])),
            set_level=with_new(window.set_level, np.nan),
            catch_up_kw=with_new(window.catch_up_kw, sizes_kw),
            stay=with_new(window.stay, NO_CAR),
            **{name: with_new(getattr(window, name), 0.0) for name in _OF_PAUSING},
        )

    def _shape(self, own_kw: Vector, load_kw: Vector, starts_s: Vector) -> Vector:
        """The wish at each step of a new device, for each kW of its size."""
        if self._peak_kw:
            return own_kw / (float(self._sizes_kw.sum()) if self.role == "pv" else self._peak_kw)
        if self.role == "load":
            return -load_kw / self._peak_load_kw
        start = clock_of(self._site).local(0)
        hour = (HOUR_S * start.hour + 60 * start.minute + starts_s) % DAY_S / HOUR_S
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

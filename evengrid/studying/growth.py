"""A site with more PV, or more flexible load, than it has."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from evengrid.runs.clock import DAY_S, HOUR_S
from evengrid.studying.fleet import Fleet
from evengrid.studying.period import clock_of
from evengrid.studying.timetable import Timetable, Window
from evengrid_grid.arrays import Vector
from evengrid_grid.devices.parts import FlexibleLoad, Pv, SiteDevice
from evengrid_grid.errors import EvengridError, suggestion
from evengrid_grid.schema.site import Site

Kind = Literal["pv", "load"]
SUNRISE_H = 5.0
DAYLIGHT_H = 14.0
_POWERS = ("min_kw", "max_kw", "wish_kw", "wish_kvar")
_OF_NEW_DEVICES = {"online": True, "held_pu": 0.0, "soc": 0.5}
_SCALED_KEYS = ("rated_kva", "max_kvar", "min_kvar", "schedule_kvar", "available_kw", "floor_kw", "rated_kw")


class Growth:
    """Its size is the rating of the PV's inverters, or the sum of the loads' highest demands.

    For the whole site, the devices of that kind are scaled. At one bus, or if it has none, new ones come.
    """

    def __init__(self, timetable: Timetable, edges_s: Vector, *, kind: Kind, bus: str | None) -> None:
        site = self._site = timetable.site
        ids = [each.id for each in site.buses]
        if bus is not None and bus not in ids:
            raise EvengridError(f"{site.name} has no bus {bus[:80]!r}{suggestion(bus[:80], ids)}")
        self.kind = kind
        self._fleet = fleet = Fleet(site)
        self._own = fleet.are(kind)
        self._survey(timetable, edges_s)
        self._is_scaled = bus is None and bool(self._peak_kw)
        self.present_kw = float(self._sizes_kw.sum()) if self._is_scaled else 0.0
        shares = self._load_kwh if bus is None else 1.0 * (np.array(ids) == bus)
        if not (self._is_scaled or shares.any()):
            raise EvengridError(f"{site.name} has no load to place new {kind} by; name a bus with --bus")
        if kind == "load" and not (self._peak_kw or self._peak_load_kw):
            raise EvengridError(
                f"{site.name} has no load in this period, whose profile a new one could follow"
            )
        self._buses = np.flatnonzero(shares * (not self._is_scaled))
        self._shares = shares[self._buses] / (shares.sum() or 1.0)
        self.growing = np.append(self._own & self._is_scaled, np.ones(len(self._buses), dtype=bool))
        """By device of the grown site."""
        near = [bus in (None, line.from_bus, line.to_bus) for line in site.lines]
        self.line_kva = float(np.max(np.array(site.capacities_kw)[near], initial=1.0))
        self.how = self._in_words(bus)

    def _survey(self, timetable: Timetable, edges_s: Vector) -> None:
        self._peak_kw = self._peak_load_kw = 0.0
        self._load_kwh: Vector = np.zeros(len(self._site.buses))
        for window in timetable.windows(edges_s):
            load_kw = window.moments.load_kw.clip(0.0)
            self._peak_kw = max(self._peak_kw, np.abs(window.moments.wish_kw[:, self._own]).sum(axis=1).max())
            self._peak_load_kw = max(self._peak_load_kw, load_kw.sum(axis=1).max())
            self._load_kwh += window.hours[:, 0] @ load_kw
            self._sizes_kw = (self._fleet.rated_kva if self.kind == "pv" else window.top_kw[-1]) * self._own

    def _in_words(self, bus: str | None) -> str:
        noun = "PV system" if self.kind == "pv" else "flexible load"
        if self._is_scaled:
            return f"every {noun} is scaled by one factor"
        where = f"a new {noun} at {bus}" if bus else f"a new {noun} at each bus, in proportion to its load,"
        if self._peak_kw:
            return f"{where} follows the site's {noun}s"
        return f"{where} " + (
            "has a clear summer day, every day" if self.kind == "pv" else "follows the site's load"
        )

    def site(self, size_kw: float) -> Site:
        """For its fallback limits and its power flow. The profiles are in `window`."""
        site = self._site
        if not self._is_scaled:
            new = [
                self._new(bus, size_kw * share)
                for bus, share in zip(self._buses.tolist(), self._shares.tolist(), strict=True)
            ]
            return site.model_copy(update={"devices": (*site.devices, *new)})
        factor = size_kw / self.present_kw
        devices = [
            _scaled(part, factor, size_kw=its_kw) if part.kind == self.kind else part
            for part, its_kw in zip(site.devices, self._sizes_kw.tolist(), strict=True)
        ]
        grown = {part.id for part in site.devices if part.kind == self.kind}
        unscaled = {
            name: tuple(each for each in getattr(site.scenario, name) if each.device not in grown)
            for name in ("profiles", "events")
        }
        return site.model_copy(
            update={"devices": devices, "scenario": site.scenario.model_copy(update=unscaled)}
        )

    def _new(self, bus: int, size_kw: float) -> SiteDevice:
        # No id of a file holds a slash.
        keys: dict[str, Any] = {"id": f"new/{bus}", "bus": self._site.buses[bus].id, "kind": self.kind}
        if self.kind == "load":
            return FlexibleLoad.model_construct(**keys, demand_kw=size_kw)
        per_kva = size_kw / (self._sizes_kw.sum() or 1.0)
        return Pv.model_construct(
            **keys,
            rated_kva=size_kw,
            max_kvar=per_kva * float(self._fleet.max_kvar @ self._own),
            min_kvar=per_kva * float(self._fleet.min_kvar @ self._own),
        )

    def window(self, window: Window, size_kw: float) -> Window:
        given = window.moments
        if self._is_scaled:
            factors = np.where(self._own, size_kw / self.present_kw, 1.0)
            moments = replace(given, **{name: getattr(given, name) * factors for name in _POWERS})
            return replace(window, moments=moments, top_kw=window.top_kw * factors)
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
            moments=replace(given, **columns),
            set_soc=with_new(window.set_soc, np.nan),
            top_kw=with_new(window.top_kw, sizes_kw),
        )

    def _shape(self, window: Window) -> Vector:
        """The wish of a new device, for each kW of its size."""
        own_kw: Vector = window.moments.wish_kw[:, self._own].sum(axis=1)
        if self._peak_kw:
            return own_kw / (float(self._sizes_kw.sum()) if self.kind == "pv" else self._peak_kw)
        if self.kind == "load":
            load_kw: Vector = window.moments.load_kw.clip(0.0).sum(axis=1)
            return -load_kw / self._peak_load_kw
        start = clock_of(self._site).local(0)
        hour = (HOUR_S * start.hour + 60 * start.minute + window.starts_s) % DAY_S / HOUR_S
        height: Vector = np.sin(np.pi * ((hour - SUNRISE_H) / DAYLIGHT_H).clip(0.0, 1.0)).round(9)
        return height**2


def _scaled(part: SiteDevice, factor: float, *, size_kw: float) -> SiteDevice:
    """Its stated fallback limit was for its old size, so that is worked out anew."""
    keys: dict[str, Any] = {
        key: factor * value for key in _SCALED_KEYS if (value := getattr(part, key, None))
    }
    if isinstance(part, FlexibleLoad):
        keys["demand_kw"] = factor * size_kw
    return part.model_copy(update=keys | {"fallback_kw": None})

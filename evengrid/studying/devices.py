"""A site's devices as arrays, and what they deliver at rest. `evengrid_plant.devices` has the same rules."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from evengrid.solving.own_parts import own_device
from evengrid.studying.time_steps import StepSetPoints, TimeSteps, Window
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.devices.battery import DRIFT_HOURS
from evengrid_grid.devices.parts import Battery
from evengrid_grid.newton.problem import CHARGE_KEPT, TAPER_OVER
from evengrid_grid.schema.site import Site


class Powers(NamedTuple):
    p_kw: Vector
    q_kvar: Vector


class DeviceArrays:
    def __init__(self, site: Site) -> None:
        index = {bus.id: i for i, bus in enumerate(site.buses)}
        nameplates = [own_device(part) for part in site.devices]
        self.buses: Indices = np.array([index[part.bus] for part in site.devices], dtype=np.intp)
        self.can_form: Flags = np.array([each.can_form for each in nameplates])
        self.cost_per_kwh: Vector = np.array([each.cost_per_kwh for each in nameplates])
        self.rated_kva: Vector = np.array([each.rated_kva for each in nameplates])
        """0 for a load and the mains."""
        self.min_kvar: Vector = np.array([each.min_kvar for each in nameplates])
        self.max_kvar: Vector = np.array([each.max_kvar for each in nameplates])
        self.has_kvar_range: Flags = self.min_kvar < self.max_kvar
        self.kvar_per_kw: Vector = np.array([each.kvar_per_kw for each in nameplates])
        self._kinds = np.array([part.kind for part in site.devices])
        count = len(site.devices)
        self._at_buses = csr_array((np.ones(count), (self.buses, np.arange(count))), (len(index), count))

    def are(self, kind: str) -> Flags:
        found: Flags = self._kinds == kind
        return found

    def by_bus(self, by_device: Vector) -> Vector:
        return np.ascontiguousarray((self._at_buses @ by_device.T).T)

    def holding(self, moments: TimeSteps) -> Flags:
        """Those that go by what their island needs, whatever they are asked."""
        return self.are("grid") | (self.can_form & ~moments.on_mains[:, self.buses])

    def delivered(self, moments: TimeSteps, asked: StepSetPoints) -> Powers:
        """Of devices that follow the grid. Where both powers do not fit, the reactive goes first."""
        p_kw = np.where(np.isnan(asked.p_kw), moments.wish_kw, asked.p_kw).clip(
            moments.min_kw, moments.max_kw
        )
        is_asked = self.has_kvar_range & ~np.isnan(asked.q_kvar)
        q_kvar = np.where(is_asked, asked.q_kvar, moments.wish_kvar)
        q_kvar = np.where(self.has_kvar_range, q_kvar.clip(self.min_kvar, self.max_kvar), q_kvar)
        q_kvar = self._beside(q_kvar, other=np.clip(0.0, moments.min_kw, moments.max_kw))
        p_kw = np.where(self.are("load"), p_kw, self._beside(p_kw, other=q_kvar))
        return Powers(p_kw=p_kw * moments.online, q_kvar=(q_kvar + self.kvar_per_kw * p_kw) * moments.online)

    def _beside(self, power: Vector, *, other: Vector) -> Vector:
        room = np.sqrt(np.maximum(self.rated_kva**2 - other**2, 0.0))
        return power.clip(-room, room)


# JOINED: The energy that devices carry from step to step: a battery's charge, and what a flexible load has missed.
# JOINED: Each offers only a power that it can keep up for the whole step.

ROUNDING_H = 1e-9
"""What a device would give or take in this time is nothing."""


class Offers(NamedTuple):
    min_kw: Vector
    max_kw: Vector
    wish_kw: Vector


class EnergyBalance(ABC):
    """All the devices of one kind."""

    def __init__(self, devices: Indices, first_kwh: Vector) -> None:
        self.devices = devices
        self.levels_kwh = first_kwh[None]
        """Before each step of the window, and after its last."""

    def begin(self, window: Window, limits_kw: Vector) -> None:
        """Go on to the next window."""
        given = window.moments
        self._hours = window.hours
        self._limits_kw = limits_kw[self.devices]
        self._given = Offers(*(getattr(given, name)[:, self.devices] for name in Offers._fields))
        self.levels_kwh = np.tile(self.levels_kwh[-1], (len(given) + 1, 1))

    @abstractmethod
    def _before(self, level_kwh: Vector, rows: slice) -> Vector: ...

    @abstractmethod
    def _offers(self, level_kwh: Vector, rows: slice) -> Offers: ...

    @abstractmethod
    def _after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector: ...

    def carry(self, moments: TimeSteps, *, first: int, held_kw: Vector, is_working: Flags) -> None:
        """Write the offers into `moments` from this step on. A NaN in `held_kw` stands for the wish."""
        held_kw = held_kw[:, self.devices]
        is_working = is_working[:, self.devices]
        ahead = 1
        while first < len(moments):
            # Most of the time no level moves, and then many steps are taken in one.
            rows = slice(first, first + ahead)
            level_kwh = self._before(self.levels_kwh[first], rows)
            offers = self._offers(level_kwh, rows)
            free_kw = offers.wish_kw.clip(-self._limits_kw, self._limits_kw)
            p_kw = np.where(np.isnan(held_kw[rows]), free_kw, held_kw[rows])
            after_kwh = self._after(level_kwh, rows, p_kw.clip(offers.min_kw, offers.max_kw))
            after_kwh = np.where(is_working[rows], after_kwh, level_kwh)
            moves = (after_kwh != self.levels_kwh[first]).any(axis=1)
            count = int(moves.argmax()) + 1 if moves.any() else len(moves)
            for name, values in offers._asdict().items():
                getattr(moments, name)[first : first + count, self.devices] = values[:count]
            self.levels_kwh[first + 1 : first + count + 1] = after_kwh[:count]
            ahead = 1 if moves[0] else 4 * count
            first += count


class BatteryBalance(EnergyBalance):
    def __init__(self, site: Site, fleet: DeviceArrays) -> None:
        parts = [part for part in site.devices if isinstance(part, Battery)]
        self.capacity_kwh: Vector = np.array([part.capacity_kwh for part in parts])
        self._efficiency: Vector = np.array([part.efficiency for part in parts])
        self._home_kwh: Vector = self.capacity_kwh * [part.soc for part in parts]
        self._buses = fleet.buses[fleet.are("battery")]
        super().__init__(np.flatnonzero(fleet.are("battery")), self._home_kwh)

    def begin(self, window: Window, limits_kw: Vector) -> None:
        super().begin(window, limits_kw)
        self._on_mains = window.moments.on_mains[:, self._buses]
        self._set_kwh = window.set_soc[:, self.devices] * self.capacity_kwh
        self._drift_kw = self._on_mains * self.capacity_kwh / DRIFT_HOURS

    def carry(self, moments: TimeSteps, *, first: int, held_kw: Vector, is_working: Flags) -> None:
        super().carry(moments, first=first, held_kw=held_kw, is_working=is_working)
        soc = self._before(self.levels_kwh[:-1], slice(None)) / self.capacity_kwh
        is_heeded = ~self._on_mains & (np.minimum(soc, 1 - soc) < CHARGE_KEPT + TAPER_OVER)
        moments.soc[:, self.devices] = np.where(is_heeded, soc, 0.5)

    def _before(self, level_kwh: Vector, rows: slice) -> Vector:
        return np.where(np.isnan(self._set_kwh[rows]), level_kwh, self._set_kwh[rows])

    def _offers(self, level_kwh: Vector, rows: slice) -> Offers:
        given = self._given
        min_kw = np.maximum(given.min_kw[rows], self._to_reach(self.capacity_kwh, level_kwh, rows))
        max_kw = np.minimum(given.max_kw[rows], self._to_reach(0.0, level_kwh, rows))
        drift_kw = self._to_reach(self._home_kwh, level_kwh, rows).clip(
            -self._drift_kw[rows], self._drift_kw[rows]
        )
        wish_kw = np.where(np.isnan(given.wish_kw[rows]), drift_kw, given.wish_kw[rows])
        return Offers(min_kw=min_kw, max_kw=max_kw, wish_kw=wish_kw.clip(min_kw, max_kw))

    def _to_reach(self, goal_kwh: Vector | float, level_kwh: Vector, rows: slice) -> Vector:
        """The power that takes it there in one step."""
        over_kwh = level_kwh - goal_kwh
        over_kwh[np.abs(over_kwh) < ROUNDING_H * self.capacity_kwh] = 0.0
        return np.minimum(over_kwh * self._efficiency, over_kwh / self._efficiency) / self._hours[rows]

    def _after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector:
        drained_kw = np.maximum(p_kw * self._efficiency, p_kw / self._efficiency)
        after_kwh: Vector = (level_kwh - drained_kw * self._hours[rows]).clip(0.0, self.capacity_kwh)
        return after_kwh


class DeferralBalance(EnergyBalance):
    """Of the flexible loads. What one misses while it is off or dark is lost, not deferred."""

    def __init__(self, fleet: DeviceArrays) -> None:
        devices = np.flatnonzero(fleet.are("load"))
        super().__init__(devices, np.zeros(len(devices)))

    def begin(self, window: Window, limits_kw: Vector) -> None:
        super().begin(window, limits_kw)
        self._top_kw = window.top_kw[:, self.devices]

    def _before(self, level_kwh: Vector, rows: slice) -> Vector:
        return level_kwh

    def _offers(self, level_kwh: Vector, rows: slice) -> Offers:
        given = self._given
        wish_kw = np.maximum(given.wish_kw[rows] - level_kwh / self._hours[rows], -self._top_kw[rows])
        return Offers(min_kw=wish_kw, max_kw=given.max_kw[rows], wish_kw=wish_kw)

    def _after(self, level_kwh: Vector, rows: slice, p_kw: Vector) -> Vector:
        after_kwh = level_kwh + (p_kw - self._given.wish_kw[rows]) * self._hours[rows]
        return np.where(after_kwh > ROUNDING_H * self._top_kw[rows], after_kwh, 0.0)

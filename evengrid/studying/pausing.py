"""Chargers and loads that can pause, taken through a study's steps one after another."""

from typing import NamedTuple, cast

import numpy as np

from evengrid.studying.devices import ROUNDING_H, DeviceArrays
from evengrid.studying.sessions import NO_CAR
from evengrid.studying.step_queue import StepQueue
from evengrid.studying.time_steps import TimeSteps, Window
from evengrid_grid.arrays import Flags, Vector
from evengrid_grid.charging.claims import ALL_PHASES, Claim, Need, claim_of
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import FlexibleLoad
from evengrid_grid.network import Network
from evengrid_grid.numeric import Num
from evengrid_grid.sessions import ROUNDING, SessionProgress


class _Progress(NamedTuple):
    """A load between two steps."""

    stay: int = NO_CAR
    backlog_kwh: float = 0.0
    """How far it is behind its demand. A car's demand is what it would draw unhindered."""
    is_running: bool = False
    pauses: int = 0


_IDLE = _Progress()


class _Step(NamedTuple):
    """One load's inputs at one step. Powers count positive where they are drawn."""

    stay: int
    demand_kw: float
    most_kw: float
    least_kw: float
    limit_kw: float
    held_kw: float
    """What the controller has cut it to, or NaN."""
    is_working: bool
    set_kwh: float
    """The backlog that it is given before the step, or NaN."""
    phases: int
    to_come_kwh: float
    wanted_kwh: float
    leaves_in_h: float

    def remaining_kwh(self, own: _Progress, hours: float) -> float:
        return own.backlog_kwh + self.demand_kw * hours + self.to_come_kwh


class PausingBalance:
    """The backlog of the loads that pause. Under `newton`, the queue narrows their ranges at each step.

    A step is worked out anew only if its own inputs have changed, or what the step before it leaves.
    """

    def __init__(self, network: Network, devices: DeviceArrays, queue: StepQueue | None) -> None:
        self.indices = np.flatnonzero(devices.pauses)
        self._devices: list[int] = self.indices.tolist()
        self._queue = queue
        parts = self._parts = [cast(Charger | FlexibleLoad, network.devices[i]) for i in self._devices]
        self._costs = [each.cost_per_kwh for each in parts]
        self._catches_up: list[bool] = (~devices.loses_backlog[self.indices]).tolist()
        self._max_pauses = [each.max_pauses if isinstance(each, Charger) else 0 for each in parts]
        self._progress = [[_IDLE] * len(parts)]
        """Each load before each step of the window, and after the last."""

    def begin(self, window: Window, limits_kw: Vector) -> None:
        """Go on to the next window."""
        own = self.indices
        given = window.inputs
        count = len(given)
        shares = given.phase_shares[:, own]
        self._hours: list[float] = window.hours[:, 0].tolist()
        self._progress = [self._progress[-1]] * (count + 1)
        self._carried: Vector | None = None
        self.levels_kwh = np.tile([each.backlog_kwh for each in self._progress[0]], (count + 1, 1))
        self.pauses = np.zeros((count, len(own)))
        """Whether a pause begins at each step."""
        self._inputs: dict[str, Num] = {
            "stay": window.stay[:, own],
            "demand_kw": 0.0 - given.wish_kw[:, own],
            "most_kw": window.catch_up_kw[:, own],
            "least_kw": window.least_kw[:, own],
            "limit_kw": self._limits_kw(window, limits_kw[own]),
            "set_kwh": window.set_level[:, own],
            "phases": (shares > 0) @ [1, 2, 4] if shares.size else np.full((count, len(own)), ALL_PHASES),
            "to_come_kwh": window.to_come_kwh[:, own],
            "wanted_kwh": window.wanted_kwh[:, own],
            "leaves_in_h": window.leaves_in_h[:, own],
        }
        """Each field of `_Step`, by step and load."""
        if self._queue:
            self._queue.begin(window)

    def _limits_kw(self, window: Window, limits_kw: Vector) -> Vector:
        """Fixed limits at each step. A charger's stands for a current, and so goes by its car's phases."""
        by_step_kw = np.tile(limits_kw, (len(window.hours), 1))
        for column, part in enumerate(self._parts):
            if isinstance(part, Charger):
                rating = part.rating
                offered_a = rating.fixed_limit_a(limits_kw[column])
                shares = window.inputs.phase_shares[:, self.indices[column]]
                phases = (shares > 0).sum(axis=1) if shares.size else rating.terminals
                by_step_kw[:, column] = rating.power_kw(offered_a, phases=1) * phases * (1 + ROUNDING)
        return by_step_kw

    def carry(self, steps: TimeSteps, *, first: int, held_kw: Vector, is_working: Flags) -> None:
        """Write the ranges into `steps`. A NaN in `held_kw` stands for the wish."""
        own = self.indices
        self._inputs |= {"held_kw": 0.0 - held_kw[:, own], "is_working": is_working[:, own]}
        carried = np.hstack([np.nan_to_num(held_kw[:, own], nan=1.0), is_working[:, own]])
        is_new = (
            np.ones(len(steps), dtype=bool)
            if self._carried is None
            else (carried != self._carried).any(axis=1)
        )
        self._carried = carried
        if self._queue:
            is_new |= self._queue.update(steps)
        has_changed = False
        for row, is_due in enumerate(is_new.tolist()):
            if is_due or has_changed:
                before = self._progress[row + 1]
                self._progress[row + 1] = self._take_step(steps, row)
                has_changed = self._progress[row + 1] != before

    def _loads_at(self, row: int) -> list[_Step]:
        return list(map(_Step, *[self._inputs[name][row].tolist() for name in _Step._fields]))

    def first_sessions(self) -> dict[int, SessionProgress]:
        """The cars as the window's first step begins, by the index of their charger."""
        sessions = {}
        for device, load, last in zip(self._devices, self._loads_at(0), self._progress[0], strict=True):
            if load.stay != NO_CAR:
                own = last if last.stay == load.stay else _IDLE
                sessions[device] = SessionProgress(
                    wanted_kwh=load.wanted_kwh,
                    delivered_kwh=max(load.wanted_kwh - load.remaining_kwh(own, self._hours[0]), 0.0),
                    most_kw=load.most_kw,
                    leaves_in_s=3600 * load.leaves_in_h,
                    pauses=own.pauses,
                )
        return sessions

    def _take_step(self, steps: TimeSteps, row: int) -> list[_Progress]:
        loads = self._loads_at(row)
        hours = self._hours[row]
        wanted_kw = [0.0] * len(loads)
        progress = []
        claims: dict[int, Claim] = {}
        for k, (load, last) in enumerate(zip(loads, self._progress[row], strict=True)):
            own = last if last.stay == load.stay else _Progress(load.stay)
            if load.set_kwh >= 0:
                own = own._replace(backlog_kwh=load.set_kwh)
            progress.append(own)
            wanted_kw[k] = min(load.demand_kw + own.backlog_kwh / hours, load.most_kw)
            if self._queue and wanted_kw[k] and load.is_working:
                claims[self._devices[k]] = self._claim(k, load, own, wanted_kw[k], hours)
        granted_kw = self._queue.grant(row, claims) if self._queue and claims else {}
        wishes_kw = []
        floors_kw = []
        pauses = [False] * len(loads)
        for k, (load, own) in enumerate(zip(loads, progress, strict=True)):
            wish_kw = min(granted_kw.get(self._devices[k], wanted_kw[k]), load.limit_kw)
            least_kw = min(load.least_kw, wanted_kw[k])
            wish_kw *= wish_kw >= least_kw
            wishes_kw.append(0.0 - wish_kw)
            floors_kw.append(0.0 - min(least_kw, wish_kw) if self._queue else 0.0)
            if not (wanted_kw[k] or own.is_running):
                continue
            drawn_kw = max(min(wish_kw, load.held_kw), -floors_kw[k]) * load.is_working
            is_counted = load.is_working or load.stay != NO_CAR
            backlog_kwh = own.backlog_kwh + (load.demand_kw - drawn_kw) * hours * is_counted
            backlog_kwh *= self._catches_up[k] and backlog_kwh > ROUNDING_H * load.most_kw
            pauses[k] = own.is_running and wanted_kw[k] > 0 and not drawn_kw and load.stay != NO_CAR
            progress[k] = _Progress(load.stay, backlog_kwh, drawn_kw > 0, own.pauses + pauses[k])
        steps.min_kw[row, self.indices] = steps.wish_kw[row, self.indices] = wishes_kw
        steps.max_kw[row, self.indices] = floors_kw
        self.levels_kwh[row + 1] = [each.backlog_kwh for each in progress]
        self.pauses[row] = pauses
        return progress

    def _claim(self, k: int, load: _Step, own: _Progress, wanted_kw: float, hours: float) -> Claim:
        need = None
        if load.stay != NO_CAR:
            need = Need(load.remaining_kwh(own, hours), load.wanted_kwh, load.leaves_in_h, load.most_kw)
        return claim_of(
            phases=load.phases,
            least_kw=load.least_kw,
            most_kw=wanted_kw,
            cost_per_kwh=self._costs[k],
            is_running=own.is_running,
            need=need,
            backlog_kwh=own.backlog_kwh if self._catches_up[k] else None,
            pauses=own.pauses,
            may_pause=not need or own.pauses < self._max_pauses[k],
        )

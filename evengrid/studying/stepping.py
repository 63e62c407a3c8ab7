"""Takes one controller through a window of steps, with energy carried from each step to the next.

Steps are solved fastest all together, but each one's offers follow from the steps before it. So the offers
are guessed, the steps solved, and the energy carried through the results. Every step whose offers have
changed by that is solved again, until none has. Each pass settles at least the first of them.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evengrid.studying.controllers import controller_named
from evengrid.studying.moments import Moments, Outcomes
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.stores import Backlogs, Batteries
from evengrid.studying.timetable import Window
from evengrid_grid.arrays import Flags, Vector

SAME_OFFER = 1e-6
"""As a share of the device's size."""
WHOLE_PASSES = 3
"""After these, only the first few steps of each stretch are solved again, since the rest hang on them."""
FEW_STEPS = 6


@dataclass(kw_only=True)
class Stepped:
    window: Window
    moments: Moments
    """With the offers that the energy allowed."""
    outcomes: Outcomes
    is_working: Flags
    """By device: it is on, and its bus is live."""
    stored_kwh: Vector
    """By device, after each step: a battery's charge, or a flexible load's backlog."""


class Stepper:
    def __init__(self, controller: str, states: SteadyStates) -> None:
        self._site = states.site
        self._fleet = states.fleet
        self._controller = controller_named(controller, states)
        stores = (Batteries(states.site, states.fleet), Backlogs(states.fleet))
        self._stores = [store for store in stores if len(store.devices)]

    def through(self, window: Window) -> Stepped:
        count = len(window.moments)
        moments = window.moments[np.arange(count)]
        outcomes = Outcomes.blank(self._site, count)
        held_kw = np.full(moments.wish_kw.shape, np.nan)
        is_working = moments.online.copy()
        for store in self._stores:
            store.begin(window, self._controller.limits_kw)
            store.carry(moments, first=0, held_kw=held_kw, is_working=is_working)
        rounding_kw = SAME_OFFER * np.maximum(self._fleet.rated_kva, window.top_kw[-1])
        solved = moments[np.arange(count)]
        rows = np.arange(count)
        for passes in itertools.count(1):
            solved[rows] = chosen = moments[rows]
            outcomes[rows] = found = self._controller.at_rest(chosen)
            held_kw[rows] = np.where(found.p_kw == chosen.wish_kw, np.nan, found.p_kw)
            is_working[rows] = chosen.online & (found.voltage_pu[:, self._fleet.buses] > 0)
            for store in self._stores:
                store.carry(moments, first=rows.item(0), held_kw=held_kw, is_working=is_working)
            is_stale = _differ(moments, solved, rounding_kw)
            rows = np.flatnonzero(is_stale if passes < WHOLE_PASSES else _leading(is_stale))
            if not len(rows):
                break
        stored_kwh = np.zeros_like(held_kw)
        for store in self._stores:
            stored_kwh[:, store.devices] = store.levels_kwh[1:]
        return Stepped(
            window=window, moments=solved, outcomes=outcomes, is_working=is_working, stored_kwh=stored_kwh
        )


def _differ(one: Moments, other: Moments, rounding_kw: Vector) -> Flags:
    differs = np.abs(one.soc - other.soc) > SAME_OFFER
    differs |= np.abs(one.min_kw - other.min_kw) > rounding_kw
    differs |= np.abs(one.max_kw - other.max_kw) > rounding_kw
    differs |= np.abs(one.wish_kw - other.wish_kw) > rounding_kw
    return np.asarray(differs.any(axis=1))


def _leading(flags: Flags) -> Flags:
    """The first few of each stretch of them."""
    before = sliding_window_view(np.concatenate([np.zeros(FEW_STEPS, dtype=bool), flags[:-1]]), FEW_STEPS)
    leading: Flags = flags & ~before.all(axis=1)
    return leading

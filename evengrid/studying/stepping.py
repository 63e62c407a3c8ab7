"""Takes one controller through a window of steps, with energy carried from each step to the next.

Steps are solved fastest all together, but each one's offers follow from the steps before it. So the offers
are guessed, the steps solved, and the energy carried through the results. Every step whose offers have
changed by that is solved again, until none has. Each pass settles at least the first of them.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evengrid.solving.fallback import fallback_in_use
from evengrid.studying.devices import BatteryBalance, DeferralBalance
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.time_steps import StepResults, StepSetPoints, TimeSteps, Window
from evengrid_agents.laws.volt_var import ARRIVED, VOLT_VAR, VOLT_WATT, CurvePoint
from evengrid_grid.arrays import Flags, Vector

# JOINED: Where each controller of a study comes to rest.

MOST_ROUNDS = 200
FIRST_SHARE = 0.5
"""Of the way to the curves, in the first round."""
LEAST_SHARE = 0.01


class SteadyController(NamedTuple):
    at_rest: Callable[[TimeSteps], StepResults]
    limits_kw: Vector
    """By device: what it is known beforehand to keep within."""


def controller_named(name: str, states: SteadyStates) -> SteadyController:
    fixed_kw = fallback_in_use(states.site).limits_kw if name == "fallback" else {}
    limits_kw = np.array([fixed_kw.get(part.id, np.inf) for part in states.site.devices])
    if name == "newton":
        return SteadyController(states.optimal, limits_kw)
    if name == "volt-var":
        return SteadyController(partial(_on_the_curves, states), limits_kw)
    return SteadyController(partial(_held_to, states, limits_kw), limits_kw)


def _held_to(states: SteadyStates, limits_kw: Vector, moments: TimeSteps) -> StepResults:
    asked = StepSetPoints.nothing(moments)
    is_held = (np.abs(moments.wish_kw) > limits_kw) & ~states.fleet.holding(moments)
    asked.p_kw[is_held] = moments.wish_kw.clip(-limits_kw, limits_kw)[is_held]
    return states.under(moments, asked)


def _on_the_curves(states: SteadyStates, moments: TimeSteps) -> StepResults:
    """The voltages and the curves move each other, so each round goes part of the way, by the secant rule."""
    fleet = states.fleet
    rated_kva = fleet.rated_kva
    per_kva = 1 / np.where(rated_kva > 0, rated_kva, 1.0)
    follows = (rated_kva > 0) & moments.online & ~fleet.holding(moments)
    outcomes = states.under(moments, StepSetPoints.nothing(moments))
    # By moment: the active power of every device, and then the reactive, as shares of its rating.
    shares = np.hstack([moments.wish_kw * per_kva, moments.wish_kvar * per_kva])
    rows = np.arange(len(moments))
    last_gaps = np.zeros_like(shares)
    way = np.full((len(rows), 1), FIRST_SHARE)
    for count in range(MOST_ROUNDS):
        voltage_pu = outcomes.voltage_pu[rows][:, fleet.buses]
        is_awake = follows[rows] & (voltage_pu > 0)
        goal_p = np.minimum(_along(VOLT_WATT, voltage_pu), moments.wish_kw[rows] * per_kva)
        goal_q = _along(VOLT_VAR, voltage_pu).clip(fleet.min_kvar * per_kva, fleet.max_kvar * per_kva)
        gaps = np.hstack([goal_p, goal_q]) - shares[rows]
        gaps *= np.hstack([is_awake, is_awake & fleet.has_kvar_range])
        is_moving = np.abs(gaps).max(axis=1) > ARRIVED
        rows = rows[is_moving]
        if not len(rows):
            break
        gaps = gaps[is_moving]
        if count:
            change = last_gaps[rows] - gaps
            gain = (last_gaps[rows] * change).sum(axis=1) / (change**2).sum(axis=1).clip(1e-30)
            way[rows, 0] = (way[rows, 0] * gain).clip(LEAST_SHARE, 1.0)
        last_gaps[rows] = gaps
        shares[rows] += way[rows] * gaps
        p_kw, q_kvar = (
            np.where(follows[rows], each * rated_kva, np.nan) for each in np.hsplit(shares[rows], 2)
        )
        outcomes[rows] = states.under(moments[rows], StepSetPoints(p_kw=p_kw, q_kvar=q_kvar))
    outcomes.is_unsettled[rows] = True
    return outcomes


def _along(curve: tuple[CurvePoint, ...], voltage_pu: Vector) -> Vector:
    return np.interp(voltage_pu, [each.voltage_pu for each in curve], [each.share for each in curve])


SAME_OFFER = 1e-6
"""As a share of the device's size."""
WHOLE_PASSES = 3
"""After these, only the first few steps of each stretch are solved again, since the rest hang on them."""
FEW_STEPS = 6


@dataclass(kw_only=True)
class SolvedWindow:
    window: Window
    moments: TimeSteps
    """With the offers that the energy allowed."""
    outcomes: StepResults
    is_working: Flags
    """By device: it is on, and its bus is live."""
    stored_kwh: Vector
    """By device, after each step: a battery's charge, or a flexible load's backlog."""


class Stepper:
    def __init__(self, controller: str, states: SteadyStates) -> None:
        self._site = states.site
        self._fleet = states.fleet
        self._controller = controller_named(controller, states)
        stores = (BatteryBalance(states.site, states.fleet), DeferralBalance(states.fleet))
        self._stores = [store for store in stores if len(store.devices)]

    def through(self, window: Window) -> SolvedWindow:
        count = len(window.moments)
        moments = window.moments[np.arange(count)]
        outcomes = StepResults.blank(self._site, count)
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
        return SolvedWindow(
            window=window, moments=solved, outcomes=outcomes, is_working=is_working, stored_kwh=stored_kwh
        )


def _differ(one: TimeSteps, other: TimeSteps, rounding_kw: Vector) -> Flags:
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

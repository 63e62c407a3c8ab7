"""Takes one controller through a window of steps, with energy carried from each step to the next.

Steps are solved fastest all together, but each one's offers follow from the steps before it. So the offers
are guessed, the steps solved, and the energy carried through the results. Every step whose offers have
changed by that is solved again, until none has. Each pass settles at least the first of them.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evengrid.solving.fallback import fallback_in_use
from evengrid.studying.devices import EnergyBalance
from evengrid.studying.pausing import PausingBalance
from evengrid.studying.simulated_agents import SimulatedAgents
from evengrid.studying.steady_states import SteadyStates
from evengrid.studying.step_queue import StepQueue
from evengrid.studying.tap_positions import TapPositions
from evengrid.studying.time_steps import StepResults, StepSetPoints, TimeSteps, Window
from evengrid_agents.laws.law import Law
from evengrid_agents.laws.volt_var import ARRIVED, VOLT_VAR, VOLT_WATT, CurvePoint
from evengrid_grid.arrays import Flags, Indices, Vector

StudyController = str | type[Law]
STUDY_CONTROLLERS = ("none", "volt-var", "fallback", "newton")
"""The controllers whose steady states are worked out directly. Any other law's agents are simulated."""
SAME_OFFER = 1e-6
"""A range that has moved by less than this share of the device's size is unchanged."""
WHOLE_PASSES = 3
"""After these passes, only the first few of consecutive stale steps are solved, as the rest hang on them."""
FEW_STEPS = 6
MOST_ROUNDS = 200
MOST_SURVEYS = 6
FIRST_SHARE = 0.5
"""The first round goes this share of the way to the volt-var curves."""
LEAST_SHARE = 0.01


def _held_to(states: SteadyStates, limits_kw: Vector, steps: TimeSteps) -> StepResults:
    """The steady states with each device at its wish, as far as a fixed limit allows."""
    asked = StepSetPoints.nothing(steps)
    is_held = (np.abs(steps.wish_kw) > limits_kw) & ~states.devices.holding(steps)
    asked.p_kw[is_held] = steps.wish_kw.clip(-limits_kw, limits_kw)[is_held]
    return states.under(steps, asked)


def _volt_var_fixed_point(states: SteadyStates, steps: TimeSteps) -> StepResults:
    """The fixed point of the volt-var and volt-watt curves and the power flow, by secant iteration."""
    devices = states.devices
    rated_kva = devices.rated_kva
    per_kva = 1 / np.where(rated_kva > 0, rated_kva, 1.0)
    follows = (rated_kva > 0) & steps.online & ~devices.holding(steps)
    results = states.under(steps, StepSetPoints.nothing(steps))
    # By step: the active power of every device, and then the reactive, as shares of its rating.
    shares = np.hstack([steps.wish_kw * per_kva, steps.wish_kvar * per_kva])
    rows = np.arange(len(steps))
    last_gaps = np.zeros_like(shares)
    relaxation = np.full((len(rows), 1), FIRST_SHARE)
    for count in range(MOST_ROUNDS):
        by_phase_pu = results.every_voltage_pu[rows][:, devices.buses]
        weights = steps.phase_shares[rows] if states.network.is_unbalanced else 1.0
        voltage_pu = (by_phase_pu * weights).sum(axis=-1)
        is_live = follows[rows] & (voltage_pu > 0)
        goal_p = np.minimum(_along(VOLT_WATT, voltage_pu), steps.wish_kw[rows] * per_kva)
        goal_q = _along(VOLT_VAR, voltage_pu).clip(devices.min_kvar * per_kva, devices.max_kvar * per_kva)
        gaps = np.hstack([goal_p, goal_q]) - shares[rows]
        gaps *= np.hstack([is_live, is_live & devices.has_kvar_range])
        is_moving = np.abs(gaps).max(axis=1) > ARRIVED
        rows = rows[is_moving]
        if not len(rows):
            break
        gaps = gaps[is_moving]
        if count:
            change = last_gaps[rows] - gaps
            gain = (last_gaps[rows] * change).sum(axis=1) / (change**2).sum(axis=1).clip(1e-30)
            relaxation[rows, 0] = (relaxation[rows, 0] * gain).clip(LEAST_SHARE, 1.0)
        last_gaps[rows] = gaps
        shares[rows] += relaxation[rows] * gaps
        p_kw, q_kvar = (
            np.where(follows[rows], each * rated_kva, np.nan) for each in np.hsplit(shares[rows], 2)
        )
        results[rows] = states.under(steps[rows], StepSetPoints(p_kw=p_kw, q_kvar=q_kvar))
    results.is_unsettled[rows] = True
    return results


def _along(curve: tuple[CurvePoint, ...], voltage_pu: Vector) -> Vector:
    return np.interp(voltage_pu, [each.voltage_pu for each in curve], [each.share for each in curve])


@dataclass(kw_only=True)
class SolvedWindow:
    window: Window
    steps: TimeSteps
    """The inputs, with the ranges that the stored and deferred energy allowed."""
    results: StepResults
    is_working: Flags
    """Whether each device is on, at a live bus."""
    stored_kwh: Vector
    """Each battery's charge, or flexible load's backlog, after each step."""
    dropped_kwh: Vector
    """The backlog that a load gives up before each step, since it goes offline or an event says so."""
    pauses: Vector
    """1 where a session's pause begins."""
    tap_operations: Indices


class Stepper:
    """Takes one controller through window after window, keeping the devices' energy between them."""

    def __init__(self, controller: StudyController, states: SteadyStates) -> None:
        self._devices = states.devices
        self._states = states
        self._controller = controller
        self.is_simulated = controller not in STUDY_CONTROLLERS
        self._agents = SimulatedAgents(states.site, controller) if self.is_simulated else None
        self._balances: list[EnergyBalance | PausingBalance] = [
            *states.devices.energy_balances(tell_charge=self.is_simulated)
        ]
        self._queue: StepQueue | None = None
        self._pausing: PausingBalance | None = None
        if states.devices.pauses.any():
            self._queue = StepQueue(states.network, states.devices) if controller == "newton" else None
            self._pausing = PausingBalance(states.network, states.devices, self._queue)
            self._balances.append(self._pausing)  # it comes last, as its room follows from the others' ranges
        self._taps = TapPositions(states.network)
        fixed_kw = fallback_in_use(states.site).limits_kw if controller == "fallback" else {}
        self._limits_kw = np.array([fixed_kw.get(part.id, np.inf) for part in states.site.devices])

    def _at_rest(self, steps: TimeSteps) -> StepResults:
        """The steady states at which the controller comes to rest."""
        if self._agents:
            self._agents.take_sessions(self._pausing.first_sessions() if self._pausing else {})
            return self._agents.at_rest(steps)
        if self._controller == "newton":
            return self._states.optimal(steps)
        if self._controller == "volt-var":
            return _volt_var_fixed_point(self._states, steps)
        return _held_to(self._states, self._limits_kw, steps)

    def through(self, window: Window) -> SolvedWindow:
        if not self.is_simulated:
            return self._all_together(window)
        parts = [self._all_together(window.only(slice(row, row + 1))) for row in range(len(window.hours))]
        return SolvedWindow(
            window=window,
            steps=TimeSteps.stacked([each.steps for each in parts]),
            results=StepResults.stacked([each.results for each in parts]),
            is_working=np.vstack([each.is_working for each in parts]),
            stored_kwh=np.vstack([each.stored_kwh for each in parts]),
            dropped_kwh=np.vstack([each.dropped_kwh for each in parts]),
            pauses=np.vstack([each.pauses for each in parts]),
            tap_operations=np.vstack([each.tap_operations for each in parts]),
        )

    def _all_together(self, window: Window) -> SolvedWindow:
        count = len(window.inputs)
        steps = window.inputs[np.arange(count)]
        results = StepResults.blank(self._states.network, count)
        held_kw = np.full(steps.wish_kw.shape, np.nan)
        is_working = steps.online.copy()
        for balance in self._balances:
            balance.begin(window, self._limits_kw)
            balance.carry(steps, first=0, held_kw=held_kw, is_working=is_working)
        self._taps.begin(window, steps)
        self._survey_voltages(steps, held_kw=held_kw, is_working=is_working)
        rounding_kw = SAME_OFFER * np.maximum(self._devices.rated_kva, window.catch_up_kw[-1])
        solved = steps[np.arange(count)]
        rows = np.arange(count)
        for passes in itertools.count(1):
            solved[rows] = chosen = steps[rows]
            results[rows] = found = self._at_rest(chosen)
            held_kw[rows] = np.where(found.p_kw == chosen.wish_kw, np.nan, found.p_kw)
            is_working[rows] = chosen.online & (found.voltage_pu[:, self._devices.buses] > 0)
            if self._queue:
                self._queue.learn(rows, chosen, found, is_survey=False)
            for balance in self._balances:
                balance.carry(steps, first=rows.item(0), held_kw=held_kw, is_working=is_working)
            is_stale = _differ(steps, solved, rounding_kw)
            regulated_pu = self._states.regulated_pu(chosen, found, by_newton=self._controller == "newton")
            self._taps.learn(rows, taps=chosen.taps, regulated_pu=regulated_pu)
            is_due = self._taps.carry(steps, is_outdated=is_stale)
            rows = np.flatnonzero(np.where(is_stale, passes < WHOLE_PASSES or _leading(is_stale), is_due))
            if not len(rows):
                break
        stored_kwh = np.zeros_like(held_kw)
        before_kwh = np.zeros_like(held_kw)
        pauses = np.zeros_like(held_kw)
        for balance in self._balances:
            stored_kwh[:, balance.indices] = balance.levels_kwh[1:]
            before_kwh[:, balance.indices] = balance.levels_kwh[:-1]
        if self._pausing:
            pauses[:, self._pausing.indices] = self._pausing.pauses
        return SolvedWindow(
            window=window,
            steps=solved,
            results=results,
            is_working=is_working,
            stored_kwh=stored_kwh,
            dropped_kwh=np.fmax(before_kwh - window.set_level, 0.0) * self._devices.have_role("load"),
            pauses=pauses,
            tap_operations=self._taps.operations,
        )

    def _survey_voltages(self, steps: TimeSteps, *, held_kw: Vector, is_working: Flags) -> None:
        """Correct the queue's room by plain power flows, which are much faster than the law's solves."""
        if not (self._queue and self._pausing):
            return
        rows = np.flatnonzero(steps.on_mains.all(axis=1))
        for _ in range(MOST_SURVEYS):
            if not len(rows):
                break
            chosen = steps[rows]
            found = self._states.under(chosen, StepSetPoints.nothing(chosen))
            self._queue.learn(rows, chosen, found, is_survey=True)
            before_kw = steps.wish_kw.copy()
            self._pausing.carry(steps, first=0, held_kw=held_kw, is_working=is_working)
            rows = np.flatnonzero((steps.wish_kw != before_kw).any(axis=1) & steps.on_mains.all(axis=1))


def _differ(one: TimeSteps, other: TimeSteps, rounding_kw: Vector) -> Flags:
    differs = np.abs(one.soc - other.soc) > SAME_OFFER
    differs |= np.abs(one.min_kw - other.min_kw) > rounding_kw
    differs |= np.abs(one.max_kw - other.max_kw) > rounding_kw
    differs |= np.abs(one.wish_kw - other.wish_kw) > rounding_kw
    return np.asarray(differs.any(axis=1))


def _leading(flags: Flags) -> Flags:
    """Keep only the first few of each run of true flags."""
    before = sliding_window_view(np.concatenate([np.zeros(FEW_STEPS, dtype=bool), flags[:-1]]), FEW_STEPS)
    leading: Flags = flags & ~before.all(axis=1)
    return leading

"""Where each controller of a study comes to rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from evengrid.solving.fallback import fallback_in_use
from evengrid.studying.moments import Asked, Moments, Outcomes
from evengrid.studying.steady_states import SteadyStates
from evengrid_agents.laws.volt_var import ARRIVED, VOLT_VAR, VOLT_WATT, CurvePoint
from evengrid_grid.arrays import Vector

MOST_ROUNDS = 200
FIRST_SHARE = 0.5
"""Of the way to the curves, in the first round."""
LEAST_SHARE = 0.01


class SteadyController(NamedTuple):
    at_rest: Callable[[Moments], Outcomes]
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


def _held_to(states: SteadyStates, limits_kw: Vector, moments: Moments) -> Outcomes:
    asked = Asked.nothing(moments)
    is_held = (np.abs(moments.wish_kw) > limits_kw) & ~states.fleet.holding(moments)
    asked.p_kw[is_held] = moments.wish_kw.clip(-limits_kw, limits_kw)[is_held]
    return states.under(moments, asked)


def _on_the_curves(states: SteadyStates, moments: Moments) -> Outcomes:
    """The voltages and the curves move each other, so each round goes part of the way, by the secant rule."""
    fleet = states.fleet
    rated_kva = fleet.rated_kva
    per_kva = 1 / np.where(rated_kva > 0, rated_kva, 1.0)
    follows = (rated_kva > 0) & moments.online & ~fleet.holding(moments)
    outcomes = states.under(moments, Asked.nothing(moments))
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
        outcomes[rows] = states.under(moments[rows], Asked(p_kw=p_kw, q_kvar=q_kvar))
    outcomes.is_unsettled[rows] = True
    return outcomes


def _along(curve: tuple[CurvePoint, ...], voltage_pu: Vector) -> Vector:
    return np.interp(voltage_pu, [each.voltage_pu for each in curve], [each.share for each in curve])

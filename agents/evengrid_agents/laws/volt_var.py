"""Volt-var with volt-watt, by the default curves of IEEE 1547. Each inverter answers its own voltage alone.

This is what inverters do today without any communication, and so the baseline for the agents. It knows
nothing of the lines, and its reactive power adds to their current. On an unbalanced site, volt-var answers
the mean of an inverter's own phases, and volt-watt the highest.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_broker.protocol.messages import AcReading
from evengrid_grid.devices.nameplate import Nameplate
from evengrid_grid.numeric import clamp
from evengrid_grid.state import DeviceReading, DeviceSetPoint


class CurvePoint(NamedTuple):
    voltage_pu: float
    share: float
    """The power as a share of the inverter's rating."""


VOLT_VAR = (CurvePoint(0.92, 0.44), CurvePoint(0.98, 0.0), CurvePoint(1.02, 0.0), CurvePoint(1.08, -0.44))
VOLT_WATT = (CurvePoint(1.06, 1.0), CurvePoint(1.10, 0.2))
# The standard's open-loop response times, in which 90% of a step is made.
VOLT_VAR_RESPONSE_S = 5.0
VOLT_WATT_RESPONSE_S = 10.0
ARRIVED = 2e-5
"""A gap below this share of the rating is not followed, so that a steady grid has quiet agents."""


def on_curve(curve: tuple[CurvePoint, ...], voltage_pu: float) -> float:
    """The curve's share at this voltage: linear between its points, and constant beyond them."""
    for lower, upper in pairwise(curve):
        if voltage_pu < upper.voltage_pu:
            part = max(voltage_pu - lower.voltage_pu, 0.0) / (upper.voltage_pu - lower.voltage_pu)
            return lower.share + part * (upper.share - lower.share)
    return curve[-1].share


def _voltages_pu(ac: AcReading, reading: DeviceReading) -> list[float]:
    """The voltages of the phases that an inverter is on."""
    if not ac.phases:
        return [ac.voltage_pu]
    return [each for each, share in zip(ac.phases.voltages_pu, reading.shares, strict=True) if share]


class _Inverter:
    """One inverter's lagged response. It starts from the device's set-point, so a restart makes no jump."""

    def __init__(self, device: Nameplate, reading: DeviceReading) -> None:
        self._device = device
        self._q_kvar = reading.setpoint_kvar
        self._ceiling_kw = device.rated_kva if reading.asked.p_kw is None else reading.asked.p_kw
        self.is_moving = False

    def follow(self, voltages_pu: list[float], step_s: float) -> None:
        voltage_pu = sum(voltages_pu) / len(voltages_pu)
        device = self._device
        self.is_moving = False
        if device.min_kvar < device.max_kvar:
            goal_kvar = clamp(
                on_curve(VOLT_VAR, voltage_pu) * device.rated_kva, device.min_kvar, device.max_kvar
            )
            self._q_kvar = self._lagging(self._q_kvar, goal_kvar, step_s / VOLT_VAR_RESPONSE_S)
        goal_kw = on_curve(VOLT_WATT, max(voltages_pu)) * device.rated_kva
        self._ceiling_kw = self._lagging(self._ceiling_kw, goal_kw, step_s / VOLT_WATT_RESPONSE_S)

    def _lagging(self, present: float, goal: float, responses: float) -> float:
        if abs(goal - present) <= ARRIVED * self._device.rated_kva:
            # Only a level part of a curve is taken exactly. On a slope, that would move the voltage again.
            return goal if goal in (0.0, self._device.rated_kva) else present
        self.is_moving = True
        return goal + (present - goal) * math.pow(0.1, responses)

    def setpoint(self, reading: DeviceReading) -> DeviceSetPoint:
        device = self._device
        # PV takes a set-point as a ceiling. Any other device would take it as an order to deliver that much.
        binds = self._ceiling_kw < (device.rated_kva if device.role == "pv" else reading.wish_kw)
        return DeviceSetPoint(
            p_kw=self._ceiling_kw if binds else None,
            q_kvar=self._q_kvar if device.min_kvar < device.max_kvar else None,
        )


class VoltVarLaw(Law):
    needs_sums = False
    needs_estimates = False

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._inverters: dict[str, _Inverter] = {}
        self._time_s: float | None = None

    def decide(self, view: LocalView) -> Decision:
        site = self.config.site
        ac = view.meter.ac
        if not (site and ac):
            return Decision()
        # After a rest, the voltage has only just changed.
        step_s = 0.0 if self._time_s is None else min(view.now_s - self._time_s, 2 * self.config.interval_s)
        self._time_s = view.now_s
        setpoints = {}
        for name, reading in ac.devices.items():
            device = site.devices[name]
            # A device that holds an island holds its voltage too.
            if not (device.rated_kva and reading.online) or reading.forming:
                self._inverters.pop(name, None)
                continue
            inverter = self._inverters.setdefault(name, _Inverter(device, reading))
            inverter.follow(_voltages_pu(ac, reading), step_s)
            setpoints[name] = inverter.setpoint(reading)
        is_moving = any(each.is_moving for each in self._inverters.values())
        wake_s = view.now_s + self.config.interval_s if is_moving else math.inf
        return Decision(devices=setpoints, wake_s=wake_s)

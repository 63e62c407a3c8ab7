"""The set-point that an agent asks of its inverter: within limits and ramp, and sent until it is taken."""

import math

from evengrid_agents.config import AgentConfig
from evengrid_agents.device_orders import DeviceOrders
from evengrid_agents.laws.law import Decision
from evengrid_agents.outbox import NEVER
from evengrid_agents.uptake import Uptake
from evengrid_broker.protocol.messages import Inverter, Meter, SetPoint, Stamp
from evengrid_grid.state import DeviceSetPoint


class Actuator:
    """Follows the meter until the law first acts, so that an agent always takes up without a jump."""

    def __init__(self, config: AgentConfig, now_s: float, *, fails_safe: bool = False) -> None:
        self.setpoint_kw = 0.0
        self.wake_s = math.inf
        self.uptake = Uptake(config)
        self.orders = DeviceOrders(config, fails_safe=fails_safe)
        self._config = config
        self._time_s = now_s
        self._seq = 0
        self._ramp_kw_per_s = (config.supplier and config.supplier.ramp_kw_per_s) or math.inf
        self.release()

    def release(self) -> None:
        """Go back to following the meter."""
        self.orders.release()
        self._release_bus()

    def _release_bus(self) -> None:
        self.unanswered_since_s = math.inf
        """When a change was sent that no meter reading has followed yet."""
        self._engaged = False
        self._rate_kw_per_s = 0.0
        self._goal_kw: float | None = None
        self._sent: SetPoint | None = None
        self._sent_s = NEVER

    def read(self, now_s: float, meter: Meter) -> None:
        self.unanswered_since_s = math.inf
        if meter.inverter:
            self.uptake.read(now_s, meter.inverter, self._sent.setpoint_kw if self._sent else None)
        if meter.ac:
            self.orders.read(now_s, meter.ac.devices)

    def could_have_sent(self, stamp: Stamp, run: int) -> bool:
        return stamp <= Stamp(run=run, seq=self._seq)

    def advance(self, now_s: float, inverter: Inverter) -> None:
        # A late wake-up must not become a large step.
        step_s = min(now_s - self._time_s, 2 * self._config.interval_s)
        step_kw = self._rate_kw_per_s * step_s
        self._time_s = now_s
        if not self._engaged:
            self.setpoint_kw = inverter.setpoint_kw
        elif self._goal_kw is not None and abs(self._goal_kw - self.setpoint_kw) <= abs(step_kw):
            self.setpoint_kw = self._goal_kw
        else:
            self.setpoint_kw += step_kw
        self.setpoint_kw = inverter.within_limits(self.setpoint_kw)

    def obey(
        self, now_s: float, inverter: Inverter, decision: Decision, *, run: int, hold: bool
    ) -> SetPoint | None:
        """Take the law's decision, and return the message to send if one is due. Sets `wake_s`."""
        self.orders.release()
        if decision.setpoint_kw is None:
            self._move_at(0.0 if hold else decision.rate_kw_per_s, inverter)
        else:
            self._head_for(inverter.within_limits(decision.setpoint_kw), abs(decision.rate_kw_per_s))
        self._engaged |= self._goal_kw is not None or bool(self._rate_kw_per_s)
        self.wake_s = now_s + self._config.interval_s if self._rate_kw_per_s else math.inf
        if self.uptake.stuck:
            return self._nudge(now_s, run)
        if not self._engaged:
            return None
        due_s = self._due_s(inverter, run, decision.droop_kw_per_hz)
        if now_s < due_s - 1e-9:
            self.wake_s = min(self.wake_s, due_s)
            return None
        if self.setpoint_kw != inverter.setpoint_kw:
            self.unanswered_since_s = min(self.unanswered_since_s, now_s)
            self.wake_s = min(self.wake_s, now_s + self._config.patience_s)
        return self._send(now_s, run, setpoint_kw=self.setpoint_kw, droop_kw_per_hz=decision.droop_kw_per_hz)

    def order(self, now_s: float, wanted: dict[str, DeviceSetPoint], *, run: int) -> SetPoint | None:
        """As `obey`, for a law that sets a site's devices one by one."""
        self._release_bus()
        orders = self.orders.due(now_s, wanted)
        self.wake_s = self.orders.wake_s
        if orders is None:
            return None
        self._seq += 1
        return SetPoint(v=1, run=run, seq=self._seq, devices=orders, fallback=self.orders.fallback)

    def _nudge(self, now_s: float, run: int) -> SetPoint | None:
        message = None
        if now_s >= self._sent_s + self._config.heartbeat_s - 1e-9:
            message = self._send(now_s, run, setpoint_kw=self.uptake.nudge_kw, droop_kw_per_hz=None)
        self.wake_s = self._sent_s + self._config.heartbeat_s
        return message

    def _send(self, now_s: float, run: int, *, setpoint_kw: float, droop_kw_per_hz: float | None) -> SetPoint:
        self._seq += 1
        self._sent_s = now_s
        self._sent = SetPoint(
            v=1, run=run, seq=self._seq, setpoint_kw=setpoint_kw, droop_kw_per_hz=droop_kw_per_hz
        )
        return self._sent

    def _move_at(self, rate_kw_per_s: float, inverter: Inverter) -> None:
        self._goal_kw = None
        self._rate_kw_per_s = min(max(rate_kw_per_s, -self._ramp_kw_per_s), self._ramp_kw_per_s)
        if self.setpoint_kw == (inverter.max_kw if rate_kw_per_s > 0 else inverter.min_kw):
            self._rate_kw_per_s = 0.0

    def _head_for(self, goal_kw: float, pace_kw_per_s: float) -> None:
        """A pace of 0 is as fast as the ramp allows."""
        self._goal_kw = goal_kw
        pace_kw_per_s = min(pace_kw_per_s or math.inf, self._ramp_kw_per_s)
        if pace_kw_per_s == math.inf:
            self.setpoint_kw = goal_kw
        left_kw = goal_kw - self.setpoint_kw
        self._rate_kw_per_s = math.copysign(pace_kw_per_s, left_kw) if left_kw else 0.0

    def _due_s(self, inverter: Inverter, run: int, droop_kw_per_hz: float | None) -> float:
        sent = self._sent
        if not sent or sent.run != run:  # what an earlier run sent may have been dropped as old
            return NEVER
        if sent.setpoint_kw != self.setpoint_kw or sent.droop_kw_per_hz != droop_kw_per_hz:
            # A dispatch goes at once; anything that moves continuously goes once an interval.
            flowing = self._goal_kw is None or self._rate_kw_per_s or droop_kw_per_hz
            return self._sent_s + (self._config.interval_s if flowing else 0.0)
        if not math.isclose(inverter.setpoint_kw, self.setpoint_kw, rel_tol=1e-9, abs_tol=1e-9):
            return self._sent_s + self._config.patience_s
        return math.inf

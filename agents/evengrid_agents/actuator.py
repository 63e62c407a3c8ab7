"""The set-point that an agent asks of its inverter: within limits and ramp, and sent until it is taken."""

import math

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision
from evengrid_broker.protocol.messages import Inverter, SetPoint


class Actuator:
    """Follows the meter until the law first acts, so that an agent always takes up without a jump."""

    def __init__(self, config: AgentConfig, now_s: float) -> None:
        self.setpoint_kw = 0.0
        self.wake_s = math.inf
        self._config = config
        self._time_s = now_s
        self._seq = 0
        self._ramp = (config.supplier and config.supplier.ramp_kw_per_s) or math.inf
        self.release()

    def release(self) -> None:
        self._engaged = False
        self._rate = 0.0
        self._sent_s = -math.inf
        self._goal_kw: float | None = None
        self._sent: tuple[float, float | None] | None = None
        self.unanswered_since_s = math.inf
        """When a change was sent that no meter reading has followed yet."""

    def advance(self, now_s: float, inverter: Inverter) -> None:
        # A late wake-up must not become a large step.
        step_s = min(now_s - self._time_s, 2 * self._config.interval_s)
        self._time_s = now_s
        if not self._engaged:
            self.setpoint_kw = inverter.setpoint_kw
        elif self._goal_kw is not None and abs(self._goal_kw - self.setpoint_kw) <= abs(self._rate) * step_s:
            self.setpoint_kw = self._goal_kw
        else:
            self.setpoint_kw += self._rate * step_s
        self.setpoint_kw = _within(self.setpoint_kw, inverter)

    def obey(
        self, now_s: float, run: int, inverter: Inverter, decision: Decision, hold: bool
    ) -> SetPoint | None:
        """Take the law's decision, and return the message to send if one is due. Sets `wake_s`."""
        config = self._config
        goal_kw = decision.setpoint_kw
        if goal_kw is None:
            self._goal_kw = None
            self._rate = 0.0 if hold else min(max(decision.rate_kw_per_s, -self._ramp), self._ramp)
            if self.setpoint_kw == (inverter.max_kw if self._rate > 0 else inverter.min_kw):
                self._rate = 0.0
        else:
            self._goal_kw = goal_kw = _within(goal_kw, inverter)
            pace = min(abs(decision.rate_kw_per_s) or math.inf, self._ramp)
            if pace == math.inf:
                self.setpoint_kw = goal_kw
            self._rate = (
                0.0 if goal_kw == self.setpoint_kw else math.copysign(pace, goal_kw - self.setpoint_kw)
            )
        self._engaged |= goal_kw is not None or bool(self._rate)
        self.wake_s = now_s + config.interval_s if self._rate else math.inf
        if not self._engaged:
            return None
        wish = (self.setpoint_kw, decision.droop_kw_per_hz)
        if wish != self._sent:
            # A dispatch goes at once; anything that moves continuously goes once an interval.
            flowing = goal_kw is None or self._rate or decision.droop_kw_per_hz
            due_s = self._sent_s + (config.interval_s if flowing else 0.0)
        elif not math.isclose(inverter.setpoint_kw, self.setpoint_kw, rel_tol=1e-9, abs_tol=1e-9):
            due_s = self._sent_s + config.patience_s
        else:
            return None
        if now_s < due_s - 1e-9:
            self.wake_s = min(self.wake_s, due_s)
            return None
        if self.setpoint_kw != inverter.setpoint_kw:
            self.unanswered_since_s = min(self.unanswered_since_s, now_s)
            self.wake_s = min(self.wake_s, now_s + config.patience_s)
        self._sent = wish
        self._sent_s = now_s
        self._seq = self._seq + 1
        return SetPoint(1, run, self._seq, *wish)


def _within(setpoint_kw: float, inverter: Inverter) -> float:
    return min(max(setpoint_kw, inverter.min_kw), inverter.max_kw)

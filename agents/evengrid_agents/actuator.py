"""The set-points that an agent sends: within limits and ramp, and repeated until they are taken."""

import math
from collections.abc import Mapping

from evengrid_agents.config import AgentConfig, OwnSite
from evengrid_agents.laws.law import Decision
from evengrid_agents.neighbour import NEVER
from evengrid_broker.protocol.messages import FallbackOrder, Inverter, Meter, SetPoint, Stamp
from evengrid_grid.numeric import clamp
from evengrid_grid.state import FREE, DeviceReading, DeviceSetPoint, TapBlock

SetPoints = dict[str, DeviceSetPoint]
REFRESHES = 4
"""How often set-points are repeated within the time after which the devices would go to their fallback."""
TOLERANCE = 0.006
"""A device within this share of its size follows its set-point. So it may round to whole percent."""
TEST_STEP = 3 * TOLERANCE


class DeviceCommands:
    """The set-points that a law gives a site's devices, repeated until the meter shows them taken."""

    def __init__(self, config: AgentConfig, *, fails_safe: bool) -> None:
        self.fallback = _fallback_of(config.site) if fails_safe and config.site else None
        self.stuck = False
        """True once set-points have gone out for a time-out, and the meter has shown none of them."""
        self.wake_s = math.inf
        self._config = config
        self._standing: SetPoints = {}
        """The set-points that the devices hold, as the meter shows them."""
        self._sent: SetPoints | None = None
        self._sent_s = NEVER
        self._ignored_s = 0.0
        self._read_s = 0.0

    def release(self) -> None:
        self._sent = None
        self._ignored_s = 0.0

    def read(self, now_s: float, devices: Mapping[str, DeviceReading]) -> None:
        standing = _without_free({name: each.asked for name, each in devices.items()})
        # A gap in the readings is no evidence: the set-points were probably lost with them.
        elapsed_s = min(now_s - self._read_s, self._config.heartbeat_s)
        if self._sent is None or standing == self._sent or standing != self._standing:
            self._ignored_s = 0.0
        else:
            self._ignored_s += elapsed_s
        self.stuck = self._ignored_s >= self._config.timeout_s - 1e-6
        self._standing = standing
        self._read_s = now_s

    def due(self, now_s: float, wanted: Mapping[str, DeviceSetPoint]) -> SetPoints | None:
        """The set-points to send now, or None if none are due. Sets `wake_s`."""
        setpoints = _without_free(wanted)
        self.wake_s = math.inf
        if setpoints != self._standing or self._sent not in (None, setpoints):
            is_news = setpoints != self._sent
            due_s = self._sent_s + (self._config.interval_s if is_news else self._config.patience_s)
        elif self.fallback and (setpoints or self.fallback.limits_kw):
            due_s = self._sent_s + self.fallback.after_s / REFRESHES
        else:
            return None
        if now_s < due_s - 1e-9:
            self.wake_s = due_s
            return None
        self._sent = setpoints
        self._sent_s = now_s
        self.wake_s = now_s + self._config.patience_s
        return setpoints


def _fallback_of(site: OwnSite) -> FallbackOrder:
    limits_kw = {
        name: each.fallback_kw for name, each in site.devices.items() if each.fallback_kw is not None
    }
    return FallbackOrder(after_s=site.fallback_after_s, limits_kw=limits_kw)


def _without_free(setpoints: Mapping[str, DeviceSetPoint]) -> SetPoints:
    return {name: each for name, each in setpoints.items() if each != FREE}


class SetPointTracking:
    """Detects a stuck device: one that has stayed off its set-point for a time-out, and come no nearer."""

    def __init__(self, config: AgentConfig) -> None:
        self.stuck = False
        self.test_kw = 0.0
        """The set-point for a stuck device: far enough off to show a recovery, and too near to do harm."""
        self._config = config
        self._lines_kw = sum(config.capacities_kw.values())
        self._allowed_s = config.timeout_s
        """The time-out. It grows if the device is only slow, or control would drop and regain it for ever."""
        self._missed_kw = 0.0
        """While the device is stuck, the last set-point that was sent before the test steps."""
        self._ignored_s = 0.0
        self._read_s = 0.0
        self._anchor_kw: float | None = None
        """Where the device stood when it began to stay away; None while it follows."""

    def read(self, now_s: float, inverter: Inverter, asked_kw: float | None) -> None:
        """Take a meter reading. `asked_kw` is the last set-point that was sent, if one stands."""
        # A gap in the readings is no evidence: the set-points were probably lost with them.
        elapsed_s = min(now_s - self._read_s, self._config.heartbeat_s)
        self._read_s = now_s
        size_kw = max(abs(inverter.min_kw), abs(inverter.max_kw))
        size_kw = min(size_kw, self._lines_kw or size_kw)  # a public grid is far larger than its lines
        tolerance_kw = TOLERANCE * size_kw
        if asked_kw is None:
            self._start_over()
        elif self._is_late(inverter, tolerance_kw):
            self._allowed_s = max(self._allowed_s, 2 * (self._ignored_s + elapsed_s))
            self.stuck = False
            self._start_over()
        elif self._follows(inverter, asked_kw, tolerance_kw):
            self.stuck = False
            self._start_over()
        elif self._anchor_kw is None:
            self._anchor_kw = inverter.setpoint_kw
        else:
            self._ignored_s += elapsed_s
            if not self.stuck and self._ignored_s >= self._allowed_s - 1e-6:
                self.stuck = True
                self._missed_kw = asked_kw
        if self.stuck:
            upward = inverter.setpoint_kw < (inverter.min_kw + inverter.max_kw) / 2
            step_kw = TEST_STEP * size_kw if upward else -TEST_STEP * size_kw
            self.test_kw = inverter.within_limits(inverter.setpoint_kw + step_kw)

    def _start_over(self) -> None:
        self._ignored_s = 0.0
        if not self.stuck:
            self._anchor_kw = None

    def _is_late(self, inverter: Inverter, tolerance_kw: float) -> bool:
        """Whether a device that counts as stuck now follows the set-point that it had missed."""
        at_test = abs(inverter.setpoint_kw - self.test_kw) <= tolerance_kw
        return self.stuck and not at_test and self._follows(inverter, self._missed_kw, tolerance_kw)

    def _follows(self, inverter: Inverter, asked_kw: float, tolerance_kw: float) -> bool:
        asked_kw = inverter.within_limits(asked_kw)
        gap_kw = abs(asked_kw - inverter.setpoint_kw)
        if gap_kw <= tolerance_kw and not self.stuck:
            return True
        if self._anchor_kw is None:
            return False
        # Where it would be if only its limits had moved it.
        left_alone_kw = inverter.within_limits(self._anchor_kw)
        return gap_kw < abs(asked_kw - left_alone_kw) - tolerance_kw / 2


class Actuator:
    """Follows the meter until the law first acts, so that control always starts without a jump."""

    def __init__(self, config: AgentConfig, now_s: float, *, fails_safe: bool = False) -> None:
        self.setpoint_kw = 0.0
        self.wake_s = math.inf
        self.tracking = SetPointTracking(config)
        self.devices = DeviceCommands(config, fails_safe=fails_safe)
        self._config = config
        self._time_s = now_s
        self._seq = 0
        self._ramp_kw_per_s = (config.supplier and config.supplier.ramp_kw_per_s) or math.inf
        self.release()

    def release(self) -> None:
        """Go back to following the meter."""
        self.devices.release()
        self._release_bus()

    def _release_bus(self) -> None:
        self.unanswered_since_s = math.inf
        """The time at which a change was sent that no meter reading has followed yet."""
        self._engaged = False
        self._rate_kw_per_s = 0.0
        self._goal_kw: float | None = None
        self._sent: SetPoint | None = None
        self._sent_s = NEVER
        self._tap_block: TapBlock | None = None
        self._block_due_s = NEVER

    def read(self, now_s: float, meter: Meter) -> None:
        self.unanswered_since_s = math.inf
        if meter.inverter:
            self.tracking.read(now_s, meter.inverter, self._sent.setpoint_kw if self._sent else None)
        if meter.ac:
            self.devices.read(now_s, meter.ac.devices)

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

    def apply(
        self, now_s: float, inverter: Inverter, decision: Decision, *, run: int, hold: bool
    ) -> SetPoint | None:
        """Take the law's decision, and return the message to send if one is due. Sets `wake_s`."""
        self.devices.release()
        if decision.setpoint_kw is None:
            self._move_at(0.0 if hold else decision.rate_kw_per_s, inverter)
        else:
            self._head_for(inverter.within_limits(decision.setpoint_kw), abs(decision.rate_kw_per_s))
        self._engaged |= self._goal_kw is not None or bool(self._rate_kw_per_s)
        self.wake_s = now_s + self._config.interval_s if self._rate_kw_per_s else math.inf
        if self.tracking.stuck:
            return self._send_test_step(now_s, run)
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

    def apply_to_devices(
        self, now_s: float, wanted: SetPoints, *, run: int, tap_block: TapBlock | None
    ) -> SetPoint | None:
        """Take a law's set-points for a site's devices, and return the message to send if one is due."""
        self._release_bus()
        setpoints = self.devices.due(now_s, wanted)
        self.wake_s = self.devices.wake_s
        # No meter shows a block, and it lapses by itself, so it is repeated with each heartbeat.
        if tap_block != self._tap_block or (tap_block and now_s >= self._block_due_s):
            self._tap_block = tap_block
            self._block_due_s = now_s + self._config.heartbeat_s
            setpoints = _without_free(wanted)
        if setpoints is None:
            return None
        self._seq += 1
        return SetPoint(
            v=1,
            run=run,
            seq=self._seq,
            devices=setpoints,
            fallback=self.devices.fallback,
            tap_block=tap_block,
        )

    def _send_test_step(self, now_s: float, run: int) -> SetPoint | None:
        message = None
        if now_s >= self._sent_s + self._config.heartbeat_s - 1e-9:
            message = self._send(now_s, run, setpoint_kw=self.tracking.test_kw, droop_kw_per_hz=None)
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
        self._rate_kw_per_s = clamp(rate_kw_per_s, -self._ramp_kw_per_s, self._ramp_kw_per_s)
        if self.setpoint_kw == (inverter.max_kw if rate_kw_per_s > 0 else inverter.min_kw):
            self._rate_kw_per_s = 0.0

    def _head_for(self, goal_kw: float, pace_kw_per_s: float) -> None:
        """Move towards a set-point at this pace. A pace of 0 is as fast as the ramp allows."""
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

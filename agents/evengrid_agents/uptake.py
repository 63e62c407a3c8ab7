"""Whether the device takes its set-points. Only the meter tells: a broker denies a topic in silence."""

from evengrid_agents.config import AgentConfig
from evengrid_broker.protocol.messages import Inverter

TOLERANCE = 0.006
"""As a share of the device's size. It lets a device round its set-point to whole percent."""
NUDGE = 3 * TOLERANCE


class Uptake:
    """A device is stuck once it has stayed away from the set-point for a time-out, and come no nearer."""

    def __init__(self, config: AgentConfig) -> None:
        self.stuck = False
        self.nudge_kw = 0.0
        """What to ask of a stuck device: far enough from where it is to show that it follows again, and
        near enough to upset nothing when it does."""
        self._config = config
        self._lines_kw = sum(config.capacities_kw.values())
        self._allowed_s = config.timeout_s
        """It grows if the device turns out to be only slow, or control would drop and retake it for ever."""
        self._missed_kw = 0.0
        """While stuck: the last set-point before the nudges."""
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
            step_kw = NUDGE * size_kw if upward else -NUDGE * size_kw
            self.nudge_kw = inverter.within_limits(inverter.setpoint_kw + step_kw)

    def _start_over(self) -> None:
        self._ignored_s = 0.0
        if not self.stuck:
            self._anchor_kw = None

    def _is_late(self, inverter: Inverter, tolerance_kw: float) -> bool:
        """It was taken for stuck, and now follows what was sent before that."""
        at_nudge = abs(inverter.setpoint_kw - self.nudge_kw) <= tolerance_kw
        return self.stuck and not at_nudge and self._follows(inverter, self._missed_kw, tolerance_kw)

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

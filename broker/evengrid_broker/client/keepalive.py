"""The keep-alive, which tells a dead connection from a quiet one. It does no I/O and reads no clock.

Traffic also stops when the plant or a neighbour does, so silence alone ends nothing. It prompts a ping, and
only a broker that leaves the ping unanswered is given up.
"""

from enum import Enum, auto

QUIET_HEARTBEATS = 1.25
ANSWER_HEARTBEATS = 1.75
"""With `QUIET_HEARTBEATS`, this makes the three heartbeats after which neighbours give an agent up."""
LONGEST_QUIET_S = 5.0
LONGEST_WAIT_S = 15.0
SLOW_BROKER_MARGIN = 4.0
SLOWNESS_HALF_LIFE_S = 60.0
STEP_S = 0.25


class KeepAliveAction(Enum):
    WAIT = auto()
    PING = auto()
    DEAD = auto()


class KeepAlive:
    """A link's ping timer. It outlives each connection, since a slow broker will be slow on the next too."""

    def __init__(self, heartbeat_s: float) -> None:
        self.wake_s = 0.0
        """The time at which `check` must be called next."""
        self._quiet_s = min(QUIET_HEARTBEATS * heartbeat_s, LONGEST_QUIET_S)
        self._least_wait_s = ANSWER_HEARTBEATS * heartbeat_s
        self._received_s = self._checked_s = 0.0
        self._left_s: float | None = None
        """The time that the broker has left to answer, or None while no answer is due."""
        self._waited_s = 0.0
        self._slowest_s = self._slowest_at_s = 0.0

    def expect_answer(self, now_s: float, *, at_least_s: float = 0.0) -> None:
        """Start the wait for the answer to something that has just been sent."""
        wait_s = max(self._least_wait_s, SLOW_BROKER_MARGIN * self._slowness_s(now_s), at_least_s)
        self._left_s = min(wait_s, LONGEST_WAIT_S)
        self._waited_s = 0.0
        self._checked_s = now_s
        self.wake_s = now_s + min(STEP_S, self._left_s)

    def received(self, now_s: float) -> None:
        """Note that bytes have arrived. Any count as the answer, which itself may be far down a queue."""
        self._received_s = now_s
        if self._left_s is not None:
            self._left_s = None
            self._slowest_s = max(self._slowness_s(now_s), self._waited_s)
            self._slowest_at_s = now_s

    def check(self, now_s: float) -> KeepAliveAction:
        if self._left_s is None:
            self.wake_s = self._received_s + self._quiet_s
            if now_s < self.wake_s:
                return KeepAliveAction.WAIT
            self.expect_answer(now_s)
            return KeepAliveAction.PING
        # Time for which this process was starved or suspended is not held against the broker.
        step_s = min(now_s - self._checked_s, STEP_S)
        self._checked_s = now_s
        self._waited_s += step_s
        self._left_s -= step_s
        self.wake_s = now_s + min(STEP_S, self._left_s)
        return KeepAliveAction.WAIT if self._left_s > 1e-3 else KeepAliveAction.DEAD

    def _slowness_s(self, now_s: float) -> float:
        """The broker's longest answer time, decayed by its age."""
        return float(self._slowest_s * 0.5 ** ((now_s - self._slowest_at_s) / SLOWNESS_HALF_LIFE_S))

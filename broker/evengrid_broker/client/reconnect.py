"""Why a connection failed, how long to back off before the next, and what to log. It reads no clock."""

import logging
import random
from collections import deque
from enum import Enum, auto

SHARED_ID = "it gives all clients of one login the same id (use_username_as_clientid in Mosquitto)"
"""A likely cause of drops. Our own ids are random, so only the broker can make two of them equal."""
FIRST_PAUSE_S = 0.05
STEADY_S = 30.0
"""A connection that lasts this long ends a series of drops. It must exceed the longest pause."""
DROPS_TO_REPORT = 3
FIRST_REMINDER_S = 30.0
LONGEST_REMINDER_S = 600.0
DEFAULT_CAUSE = f"likely {SHARED_ID}, or it limits connections or messages"


class FaultKind(Enum):
    UNREACHABLE = auto()
    """Nothing answered the login."""
    REFUSED = auto()
    """A login, a subscription or a certificate was turned down, which someone must mend."""
    DROPPED = auto()
    """The broker took the login, and then closed the connection or fell silent."""


class MqttConnectionError(Exception):
    """Why a connection ended, or never began."""

    def __init__(self, kind: FaultKind, text: str, *, likely_cause: str = "") -> None:
        """A refusal's `text` is a whole sentence. `likely_cause` is logged if a drop keeps recurring."""
        super().__init__(text)
        self.kind = kind
        self.text = text
        self.likely_cause = likely_cause


class ClosedByPeer(MqttConnectionError):
    """The other end closed before it said anything that we understand: it may speak another protocol."""

    def __init__(self, text: str) -> None:
        super().__init__(FaultKind.UNREACHABLE, text)


LONGEST_PAUSE_S = {FaultKind.UNREACHABLE: 1.0, FaultKind.REFUSED: 5.0, FaultKind.DROPPED: 10.0}
GROWTH = {FaultKind.UNREACHABLE: 2.0, FaultKind.REFUSED: 4.0, FaultKind.DROPPED: 4.0}
"""The backoff's factor. It is higher where each attempt makes work for the broker."""


class Backoff:
    """Exponential backoff with jitter for each kind of fault, and an outage's log with its reminders."""

    def __init__(self, url: str, log: logging.Logger) -> None:
        self._url = url
        self._log = log
        self._pauses_s: dict[FaultKind, float] = {}
        self._drop_causes: deque[str] = deque(maxlen=DROPS_TO_REPORT)
        """The likely cause of each of the latest drops in a row, or "" where there is none."""
        self._logged: set[str] = set()
        """The events that this outage has logged. Empty while all is well."""
        self._since_s = self._logged_s = 0.0
        self._reminder_s = FIRST_REMINDER_S
        self._attempts = 0

    def failed(
        self, now_s: float, error: MqttConnectionError, *, lasted_s: float = 0.0, quiet: bool = False
    ) -> float:
        """Log a failure and return the pause before the next attempt. `lasted_s` is the time connected."""
        kind = error.kind
        if kind is FaultKind.DROPPED:
            self._drop_causes.append(error.likely_cause)
        elif kind is FaultKind.UNREACHABLE:  # so the drop before was a restart or an outage, and not about us
            self._forget_drops()
        if not quiet:
            self._log_failure(now_s, error)
        full_s = self._pauses_s.get(kind, FIRST_PAUSE_S)
        self._pauses_s[kind] = min(GROWTH[kind] * full_s, LONGEST_PAUSE_S[kind])
        # Jitter spreads clients that one event has hit. A connection that lasted has served its pause.
        return random.uniform(0.5, 1.0) * max(full_s - lasted_s, FIRST_PAUSE_S)

    def connected(self) -> None:
        self._pauses_s.pop(FaultKind.UNREACHABLE, None)
        self._pauses_s.pop(FaultKind.REFUSED, None)
        if not self._keeps_dropping:
            self._end_outage()

    def steady(self) -> None:
        """Note that the connection has lasted `STEADY_S`."""
        self._forget_drops()
        self._end_outage()

    @property
    def _keeps_dropping(self) -> bool:
        return len(self._drop_causes) == DROPS_TO_REPORT

    def _forget_drops(self) -> None:
        self._drop_causes.clear()
        self._pauses_s.pop(FaultKind.DROPPED, None)

    def _end_outage(self) -> None:
        if self._logged:
            self._logged.clear()
            self._log.info(f"connected to {self._url}", extra={"event": "broker_back"})

    def _log_failure(self, now_s: float, error: MqttConnectionError) -> None:
        if not self._logged:
            self._since_s = now_s
            self._reminder_s = FIRST_REMINDER_S
            self._attempts = 0
        self._attempts += 1
        if error.kind is FaultKind.REFUSED:
            event = "broker_refused"
            text = f"{error.text}; retrying"
        elif self._keeps_dropping:
            event = "broker_unsteady"
            cause = error.likely_cause if all(self._drop_causes) else DEFAULT_CAUSE
            text = f"{self._url} keeps dropping this client; {cause}; retrying more slowly"
        else:
            event = "broker_lost"
            text = f"no broker at {self._url} ({error.text}); retrying"
        if event in self._logged:
            if now_s < self._logged_s + self._reminder_s:
                return
            self._reminder_s = min(2 * self._reminder_s, LONGEST_REMINDER_S)
            text += f" ({self._attempts} attempts in {now_s - self._since_s:.0f} s)"
        self._logged.add(event)
        self._logged_s = now_s
        self._log.warning(text, extra={"event": event})

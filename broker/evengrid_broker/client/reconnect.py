"""Why a connection failed, how long to back off before the next, and what to log. It reads no clock."""

import logging
import random
from collections import deque
from enum import Enum, auto

SHARED_ID = "it gives all clients of one login the same id (use_username_as_clientid in Mosquitto)"
"""Our own ids are random, so only the broker can make two of them equal."""


class FaultKind(Enum):
    UNREACHABLE = auto()
    """Nothing answered the login."""
    REFUSED = auto()
    """A login, a subscription or a certificate was turned down, which someone must mend."""
    DROPPED = auto()
    """The broker took the login, and then closed the connection or fell silent."""


class Trouble(Exception):
    def __init__(self, kind: FaultKind, text: str, *, clue: str = "") -> None:
        """A refusal's `text` is a whole sentence. `clue` says what it means if this drop recurs."""
        super().__init__(text)
        self.kind = kind
        self.text = text
        self.clue = clue


class HungUp(Trouble):
    """The other end closed before it said anything that we understand: it may speak another protocol."""

    def __init__(self, text: str) -> None:
        super().__init__(FaultKind.UNREACHABLE, text)


FIRST_PAUSE_S = 0.05
LONGEST_PAUSE_S = {FaultKind.UNREACHABLE: 1.0, FaultKind.REFUSED: 5.0, FaultKind.DROPPED: 10.0}
GROWTH = {FaultKind.UNREACHABLE: 2.0, FaultKind.REFUSED: 4.0, FaultKind.DROPPED: 4.0}
"""A broker that is away has no work with our attempts. One that refuses or drops us has."""
STEADY_S = 30.0
"""A connection that lasts this long ends a run of drops. It must exceed the longest pause."""
DROPS_TO_TELL = 3
FIRST_REMINDER_S = 30.0
LONGEST_REMINDER_S = 600.0
NO_CLUE = f"likely {SHARED_ID}, or it limits connections or messages"


class Retries:
    def __init__(self, url: str, log: logging.Logger) -> None:
        self._url = url
        self._log = log
        self._pauses_s: dict[FaultKind, float] = {}
        self._clues: deque[str] = deque(maxlen=DROPS_TO_TELL)
        """One for each of the latest drops in a row."""
        self._told: set[str] = set()
        """The events that this outage has logged. Empty while all is well."""
        self._since_s = self._told_s = 0.0
        self._reminder_s = FIRST_REMINDER_S
        self._attempts = 0

    def failed(self, now_s: float, trouble: Trouble, *, lasted_s: float = 0.0, quiet: bool = False) -> float:
        """Returns the pause before the next attempt. `lasted_s` is how long we were connected."""
        kind = trouble.kind
        if kind is FaultKind.DROPPED:
            self._clues.append(trouble.clue)
        elif kind is FaultKind.UNREACHABLE:  # so the drop before was a restart or an outage, and not about us
            self._forget_drops()
        if not quiet:
            self._tell(now_s, trouble)
        full_s = self._pauses_s.get(kind, FIRST_PAUSE_S)
        self._pauses_s[kind] = min(GROWTH[kind] * full_s, LONGEST_PAUSE_S[kind])
        # Jitter parts the clients that one event has hit. A connection that lasted has served its pause.
        return random.uniform(0.5, 1.0) * max(full_s - lasted_s, FIRST_PAUSE_S)

    def connected(self) -> None:
        self._pauses_s.pop(FaultKind.UNREACHABLE, None)
        self._pauses_s.pop(FaultKind.REFUSED, None)
        if not self._keeps_dropping:
            self._end_outage()

    def steady(self) -> None:
        """The connection has lasted `STEADY_S`."""
        self._forget_drops()
        self._end_outage()

    @property
    def _keeps_dropping(self) -> bool:
        return len(self._clues) == DROPS_TO_TELL

    def _forget_drops(self) -> None:
        self._clues.clear()
        self._pauses_s.pop(FaultKind.DROPPED, None)

    def _end_outage(self) -> None:
        if self._told:
            self._told.clear()
            self._log.info(f"connected to {self._url}", extra={"event": "broker_back"})

    def _tell(self, now_s: float, trouble: Trouble) -> None:
        if not self._told:
            self._since_s = now_s
            self._reminder_s = FIRST_REMINDER_S
            self._attempts = 0
        self._attempts += 1
        if trouble.kind is FaultKind.REFUSED:
            event = "broker_refused"
            text = f"{trouble.text}; retrying"
        elif self._keeps_dropping:
            event = "broker_unsteady"
            cause = trouble.clue if all(self._clues) else NO_CLUE
            text = f"{self._url} keeps dropping this client; {cause}; retrying more slowly"
        else:
            event = "broker_lost"
            text = f"no broker at {self._url} ({trouble.text}); retrying"
        if event in self._told:
            if now_s < self._told_s + self._reminder_s:
                return
            self._reminder_s = min(2 * self._reminder_s, LONGEST_REMINDER_S)
            text += f" ({self._attempts} attempts in {now_s - self._since_s:.0f} s)"
        self._told.add(event)
        self._told_s = now_s
        self._log.warning(text, extra={"event": event})

"""Why a connection ended, or never began."""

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

"""One line of an agent's story."""

from typing import NamedTuple

TELL_MOVES_EVERY_S = 0.5


class LogEntry(NamedTuple):
    event: str
    text: str
    alarming: bool = False

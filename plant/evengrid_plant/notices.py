"""How the plant's parts tell operators that something has happened."""

from collections.abc import Callable

from evengrid_broker.protocol.telemetry import NoticeKind

Notify = Callable[[NoticeKind, str], None]

"""What the central system needs of a connection to a charger, and how OCPP writes a time."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, Protocol

Payload = dict[str, Any]


class OcppLink(Protocol):
    async def call(self, action: str, payload: Payload, *, timeout_s: float) -> Payload:
        """Returns the reply, which fits its schema. Raises `DeviceError`."""

    async def until(self, condition: Callable[[], bool], *, timeout_s: float) -> None:
        """Waits for the messages that make the condition true, or else for the time to pass."""


def timestamp_of(utc_s: float) -> str:
    return datetime.fromtimestamp(utc_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def utc_s_of(timestamp: str) -> float | None:
    """Returns the seconds since 1970, or None for a malformed time. One without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(timestamp)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        return None

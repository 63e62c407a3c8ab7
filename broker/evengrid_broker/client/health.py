"""A file whose age tells a container's health check whether the process is doing its job."""

from contextlib import suppress
from pathlib import Path


class HealthFile:
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._next_s = float("-inf")

    def beat(self, now_s: float) -> None:
        if self._path and now_s >= self._next_s:
            self._next_s = now_s + 1.0
            with suppress(OSError):  # a full disk fails the check, and must not stop the control
                self._path.touch()

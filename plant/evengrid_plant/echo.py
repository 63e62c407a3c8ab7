"""The plant listens to its own `state`. The echo tells that it may publish, and how busy the broker is."""

import math

LOST_AFTER_S = 2.0


class Echo:
    def __init__(self) -> None:
        self.ever_heard = False
        self._awaited: bytes | None = None
        self._sent_s = self._latest_s = 0.0
        self._fastest_s = math.inf

    def sent(self, now_s: float, payload: bytes) -> None:
        if self._awaited is None or now_s > self._sent_s + LOST_AFTER_S:
            self._awaited = payload
            self._sent_s = now_s

    def heard(self, now_s: float, payload: bytes | bytearray) -> None:
        self.ever_heard = True
        if payload == self._awaited:
            self._awaited = None
            self._latest_s = now_s - self._sent_s
            self._fastest_s = min(self._fastest_s, self._latest_s)

    def queue_s(self, now_s: float) -> float:
        """How much longer than at its best a message now takes."""
        waited_s = now_s - self._sent_s if self._awaited else 0.0
        return max(max(self._latest_s, waited_s) - self._fastest_s, 0.0)

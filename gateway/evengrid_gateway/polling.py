"""A task for each station, so that a slow one holds up no other, and the last writes before the end."""

import asyncio
import math
from contextlib import suppress

from evengrid_gateway.modbus.port import Silent, Unreachable
from evengrid_gateway.station import Clock, Station, Writer

LAST_CONNECTS = 3
SILENT_REST = 4.0
"""In time-outs. A silent unit that shares its connection rests for this long, for the others' sake."""


class Poller:
    def __init__(
        self, station: Station, writer: Writer | None, *, clock: Clock, poll_s: float, is_shared: bool
    ) -> None:
        self.writer = writer
        self._station = station
        self._clock = clock
        self._poll_s = poll_s
        self._rest_s = SILENT_REST * station.hookup.timeout_s if is_shared else 0.0
        self._news = asyncio.Event()
        self._is_stopping = False

    def nudge(self) -> None:
        if self.writer and self.writer.order != self.writer.kept:
            self._news.set()

    def stop(self) -> None:
        """A cancellation could come in the middle of a write, or be swallowed by pymodbus."""
        self._is_stopping = True
        self._news.set()

    async def run(self) -> None:
        while not self._is_stopping:
            await self._station.poll()
            is_silent = isinstance(self._station.latest, Silent)
            is_gone = is_silent or isinstance(self._station.latest, Unreachable)
            writer = self.writer
            if writer and is_gone and writer.source is self._station.source:
                writer = None  # it would only time out once more
            # All stations keep to one beat, so that their readings are of nearly one instant.
            beats = math.floor((self._clock() + (self._rest_s if is_silent else 0.0)) / self._poll_s + 1e-3)
            await self._steer_until((beats + 1) * self._poll_s, writer)

    async def _steer_until(self, beat_s: float, writer: Writer | None) -> None:
        while not self._is_stopping:
            self._news.clear()
            if writer:
                await writer.steer()
            is_owed = writer and writer.order != writer.kept and writer.next_write_s > self._clock()
            until_s = min(beat_s, writer.next_write_s) if writer and is_owed else beat_s
            with suppress(TimeoutError):
                async with asyncio.timeout(max(until_s - self._clock(), 0.0)):
                    await self._news.wait()
            if self._clock() >= beat_s - 1e-3:
                return

    async def leave(self) -> None:
        """After `run` has ended: write until the last order is held in full. The caller limits the time."""
        writer = self.writer
        tries = 0
        while writer:
            tries += 1
            await asyncio.sleep(max(writer.next_write_s - self._clock(), 0.0))
            await writer.steer()
            if writer.is_done or (isinstance(writer.failure, Unreachable) and tries >= LAST_CONNECTS):
                return
            await asyncio.sleep(self._poll_s / 4)

"""One real device or meter: its latest reading, and the writes that bring it to its order."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from evengrid_gateway.entries import SunSpecEntry, TopicEntry
from evengrid_gateway.hookups import Hookup
from evengrid_gateway.modbus.port import Asleep, Declined, Missing
from evengrid_gateway.orders import CommandLimits, DeviceCommand
from evengrid_gateway.pacing import Pacer, Plans
from evengrid_gateway.sources import DataSource, Levers
from evengrid_gateway.sunspec.levers import Write
from evengrid_gateway.sunspec.readings import RawReading

Clock = Callable[[], float]
NOT_YET = Missing("not read yet")
MEET_AGAIN_S = 10.0
PLAUSIBLE_PU = (0.5, 1.5)
REPEAT_TOPICS_S = 10.0
"""Nothing tells whether the device behind a topic has had a message."""


class Station:
    def __init__(
        self, hookup: Hookup, source: DataSource, *, clock: Clock, voltage_kv: float, poll_s: float
    ) -> None:
        self.hookup = hookup
        self.source = source
        self._clock = clock
        self._voltage_kv = voltage_kv
        self._fresh_for_s = 2 * poll_s + hookup.timeout_s
        self._latest: RawReading | Missing = NOT_YET
        self._read_s = clock()
        self._met_s = self._read_s
        self._given: set[str] = set()

    @property
    def latest(self) -> RawReading | Missing:
        """Its power is positive as the file's entry says."""
        is_old = self._clock() > self._read_s + self._fresh_for_s
        return (
            Missing("it answers too slowly")
            if is_old and isinstance(self._latest, RawReading)
            else self._latest
        )

    async def poll(self) -> None:
        try:
            self._latest = self._vetted(await self.source.read(self._clock()))
            self._read_s = self._met_s = self._clock()
        except Missing as missing:
            self._latest = missing.with_traceback(None)
            if self._clock() > self._met_s + MEET_AGAIN_S and not isinstance(missing, Asleep):
                self._met_s = self._clock()
                self._given.clear()
                self.source.forget()

    def _vetted(self, sample: RawReading) -> RawReading:
        entry = self.hookup.reader
        low_pu, high_pu = PLAUSIBLE_PU
        for phase, voltage_kv in zip("ABC", sample.voltages_kv, strict=False):
            if not low_pu <= voltage_kv / self._voltage_kv <= high_pu:
                raise Missing(
                    f"phase {phase} reads {voltage_kv / self._voltage_kv:.2f} of the nominal voltage"
                )
        values = {
            "reactive power": sample.q_kvar,
            "current": sample.currents_a,
            "voltage": sample.voltages_kv,
        }
        given = {name for name, value in values.items() if value not in (None, ())}
        if lost := self._given - given:
            raise Missing(f"its {min(lost)} is no longer given")
        self._given = given
        sign = -1.0 if entry.invert else 1.0
        kvar_sign = -sign if entry.invert_kvar else sign
        q_kvar = None if sample.q_kvar is None else kvar_sign * sample.q_kvar
        return replace(sample, p_kw=sign * sample.p_kw, q_kvar=q_kvar)


class Writer:
    """Whoever runs it calls `steer` after each poll, and soon after a new order."""

    def __init__(
        self, hookup: Hookup, source: DataSource, limits: CommandLimits, *, clock: Clock, writes: bool
    ) -> None:
        entry = hookup.writer
        assert entry
        self.source = source
        self.order: DeviceCommand | None = None
        """Nothing is written without one."""
        self.kept: DeviceCommand | None = None
        """The last order that the device was seen to hold. Without `writes`, the last that it would."""
        self.levers: Levers | None = None
        self.plans: Plans = {}
        self.failure: Missing | None = None
        self.unkept: list[str] = []
        self._limits = limits
        self._clock = clock
        self._writes = writes
        self._pacer = Pacer(
            every_s=entry.write_every_s,
            toggles=isinstance(entry, SunSpecEntry) and entry.toggle_enable,
            repeat_s=max(REPEAT_TOPICS_S, entry.write_every_s) if isinstance(entry, TopicEntry) else math.inf,
        )

    @property
    def next_write_s(self) -> float:
        return self._pacer.next_s

    @property
    def is_done(self) -> bool:
        """The device holds all of its order, timers included."""
        is_held = all(write.is_held for plan in self.plans.values() for write in plan)
        return is_held and self.kept == self.order and not self.failure

    async def steer(self) -> None:
        try:
            order = await self._look()
            if self._writes and (writes := self._pacer.due(self._clock(), self.levers or {}, self.plans)):
                await self._write(writes)
                await self._look(order)
            self.failure = None
        except Missing as missing:
            self.failure = missing.with_traceback(None)
            self._pacer.start_over()

    async def _look(self, order: DeviceCommand | None = None) -> DeviceCommand | None:
        """Scale factors may change, so each write is worked out from a fresh read."""
        levers = self.levers = await self.source.read_levers()
        order = order or self.order
        goals = self._limits.goals(order, levers) if order else {}
        self.plans = {action: levers[action].plan(goal) for action, goal in goals.items()}
        self.unkept = self._pacer.unkept(self._clock(), self.plans)
        acting = [write for plan in self.plans.values() for write in plan if write.role != "safeguard"]
        if order and (not self._writes or all(write.is_held for write in acting)):
            self.kept = order
        return order

    async def _write(self, writes: list[Write]) -> None:
        for request in _in_requests(writes):
            try:
                await self.source.write(request)
            except Declined:  # reading back tells, and a timer that is refused must not keep the limit away
                continue


def _in_requests(writes: list[Write]) -> list[list[Write]]:
    """The two bounds of a battery go together, since a device may refuse ones that cross."""
    requests: list[list[Write]] = []
    for write in writes:
        last = requests[-1][-1] if requests else None
        if last and last.role == write.role == "value" and last.slot.address + 1 == write.slot.address:
            requests[-1].append(write)
        else:
            requests.append([write])
    return requests

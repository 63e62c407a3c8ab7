"""When to write what: on change or refresh alone, within the stated rate, noticing what is not kept."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from evengrid_gateway.adapters import DataSource
from evengrid_gateway.commands import CommandLimits, DeviceCommand
from evengrid_gateway.control_points import Action, Lever, Levers, Write
from evengrid_gateway.modbus.port import Declined
from evengrid_gateway.point_map import Hookup, SunSpecEntry, TopicEntry
from evengrid_gateway.readings import Missing

REFRESHES = 3
"""Within a revert timer's time, so that one may fail."""
KEPT_WITHIN_S = 3.0
"""Some devices show a write only after a while."""
LONGEST_PAUSE_S = 60.0

Plans = Mapping[Action, Sequence[Write]]


@dataclass
class _Attempt:
    number: float
    at_s: float
    pause_s: float
    """Before the same is written again. It grows, to spare the device's flash."""
    unkept_since_s: float


class Pacer:
    def __init__(self, *, every_s: float, toggles: bool = False, repeat_s: float = math.inf) -> None:
        """With `toggles`, a new value is followed by off and on. `repeat_s` refreshes without a timer."""
        self.next_s = -math.inf
        """Nothing is written before this."""
        self._every_s = every_s
        self._toggles = toggles
        self._repeat_s = repeat_s
        self._attempts: dict[str, _Attempt] = {}
        self._wound_s: dict[Action, float] = {}

    def unkept(self, now_s: float, plans: Plans) -> list[str]:
        """Judges what has just been read. Returns the slots that have not kept an earlier write."""
        names = []
        for write in (write for plan in plans.values() for write in plan):
            attempt = self._attempts.get(write.slot.name)
            if attempt and write.slot.held in (attempt.number, write.number):
                attempt.unkept_since_s = math.inf
            elif attempt and now_s >= attempt.unkept_since_s + KEPT_WITHIN_S:
                names.append(write.slot.name)
        return names

    def due(self, now_s: float, levers: Mapping[Action, Lever], plans: Plans) -> list[Write]:
        """The caller writes what this returns."""
        if now_s < self.next_s - 1e-9:
            return []
        writes = []
        for action, plan in plans.items():
            writes += self._due_of(now_s, levers[action], plan)
        if writes:
            self.next_s = now_s + self._every_s
        return writes

    def start_over(self) -> None:
        """It is not known what has arrived."""
        self._wound_s.clear()
        for attempt in self._attempts.values():
            attempt.at_s = -math.inf

    def _due_of(self, now_s: float, lever: Lever, plan: Sequence[Write]) -> list[Write]:
        changed = [write for write in plan if not write.is_held and self._may_try(now_s, write)]
        is_running = any(write.role == "value" for write in plan)
        is_new = is_running and any(write.role != "enable" for write in changed)
        # A timer starts, or stops, only with the next command.
        is_retimed = any(write.slot is lever.timer for write in changed)
        if not (
            is_running and (self._needs_refresh(now_s, lever) or is_retimed or (is_new and self._toggles))
        ):
            return changed
        self._wound_s[lever.action] = now_s
        repeated = ("value",) if lever.spares_enable and not self._toggles else ("value", "enable")
        writes = [write for write in plan if write in changed or write.role in repeated]
        if is_new and self._toggles and lever.enable and lever.enable.held:
            writes.insert(-1, Write(lever.enable, 0, "enable"))
        return writes

    def _needs_refresh(self, now_s: float, lever: Lever) -> bool:
        """By the time that the device really holds, which may not be the one that was written.

        All keep to one beat. Else a battery's timer could end its help before PV's has made that needless.
        """
        timer = lever.timer
        every_s = min(
            timer.held * timer.worth / REFRESHES if timer and timer.held else math.inf, self._repeat_s
        )
        if every_s == math.inf:
            return False
        wound_s = self._wound_s.get(lever.action)
        return wound_s is None or now_s // every_s > wound_s // every_s

    def _may_try(self, now_s: float, write: Write) -> bool:
        last = self._attempts.get(write.slot.name)
        pause_s = KEPT_WITHIN_S
        if last and last.number == write.number and now_s < last.at_s + 2 * LONGEST_PAUSE_S:
            if now_s < last.at_s + last.pause_s:
                return False
            pause_s = min(2 * last.pause_s, LONGEST_PAUSE_S)
        since_s = min(last.unkept_since_s, now_s) if last else now_s
        self._attempts[write.slot.name] = _Attempt(
            write.number, at_s=now_s, pause_s=pause_s, unkept_since_s=since_s
        )
        return True


Clock = Callable[[], float]

REPEAT_TOPICS_S = 10.0
"""Nothing tells whether the device behind a topic has had a message."""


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

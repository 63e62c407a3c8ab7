"""When to write what: on change or refresh alone, within the stated rate, noticing what is not kept."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from evengrid_gateway.adapters import ProtocolAdapter
from evengrid_gateway.commands import CommandLimits, DeviceCommand
from evengrid_gateway.control_points import ControlAction, ControlPoint, ControlPoints, PointWrite
from evengrid_gateway.modbus.port import ModbusErrorResponse
from evengrid_gateway.point_map import PointMap, SunSpecEntry, TopicEntry
from evengrid_gateway.readings import DeviceError

REFRESHES = 3
"""Within a revert timer's time, so that one may fail."""
READBACK_WITHIN_S = 3.0
"""Some devices show a write only after a while."""
LONGEST_PAUSE_S = 60.0

WritePlans = Mapping[ControlAction, Sequence[PointWrite]]


@dataclass
class _Attempt:
    number: float
    at_s: float
    pause_s: float
    """Before the same is written again. It grows, to spare the device's flash."""
    unconfirmed_since_s: float


class WriteScheduler:
    def __init__(self, *, every_s: float, toggles: bool = False, repeat_s: float = math.inf) -> None:
        """With `toggles`, a new value is followed by off and on. `repeat_s` refreshes without a timer."""
        self.next_s = -math.inf
        """Nothing is written before this."""
        self._every_s = every_s
        self._toggles = toggles
        self._repeat_s = repeat_s
        self._attempts: dict[str, _Attempt] = {}
        self._refreshed_s: dict[ControlAction, float] = {}

    def unconfirmed(self, now_s: float, plans: WritePlans) -> list[str]:
        """Judges what has just been read. Returns the slots that have not kept an earlier write."""
        names = []
        for write in (write for plan in plans.values() for write in plan):
            attempt = self._attempts.get(write.point.name)
            if attempt and write.point.readback in (attempt.number, write.number):
                attempt.unconfirmed_since_s = math.inf
            elif attempt and now_s >= attempt.unconfirmed_since_s + READBACK_WITHIN_S:
                names.append(write.point.name)
        return names

    def due(
        self, now_s: float, control_points: Mapping[ControlAction, ControlPoint], plans: WritePlans
    ) -> list[PointWrite]:
        """The caller writes what this returns."""
        if now_s < self.next_s - 1e-9:
            return []
        writes = []
        for action, plan in plans.items():
            writes += self._due_of(now_s, control_points[action], plan)
        if writes:
            self.next_s = now_s + self._every_s
        return writes

    def start_over(self) -> None:
        """It is not known what has arrived."""
        self._refreshed_s.clear()
        for attempt in self._attempts.values():
            attempt.at_s = -math.inf

    def _due_of(
        self, now_s: float, control_point: ControlPoint, plan: Sequence[PointWrite]
    ) -> list[PointWrite]:
        changed = [write for write in plan if not write.is_confirmed and self._may_try(now_s, write)]
        is_running = any(write.purpose == "value" for write in plan)
        is_new = is_running and any(write.purpose != "enable" for write in changed)
        # A timer starts, or stops, only with the next command.
        is_retimed = any(write.point is control_point.timer for write in changed)
        if not (
            is_running
            and (self._needs_refresh(now_s, control_point) or is_retimed or (is_new and self._toggles))
        ):
            return changed
        self._refreshed_s[control_point.action] = now_s
        repeated = (
            ("value",) if control_point.is_enable_in_flash and not self._toggles else ("value", "enable")
        )
        writes = [write for write in plan if write in changed or write.purpose in repeated]
        if is_new and self._toggles and control_point.enable and control_point.enable.readback:
            writes.insert(-1, PointWrite(control_point.enable, 0, "enable"))
        return writes

    def _needs_refresh(self, now_s: float, control_point: ControlPoint) -> bool:
        """By the time that the device really holds, which may not be the one that was written.

        All keep to one beat. Else a battery's timer could end its help before PV's has made that needless.
        """
        timer = control_point.timer
        every_s = min(
            timer.readback * timer.scale / REFRESHES if timer and timer.readback else math.inf, self._repeat_s
        )
        if every_s == math.inf:
            return False
        refreshed_s = self._refreshed_s.get(control_point.action)
        return refreshed_s is None or now_s // every_s > refreshed_s // every_s

    def _may_try(self, now_s: float, write: PointWrite) -> bool:
        last = self._attempts.get(write.point.name)
        pause_s = READBACK_WITHIN_S
        if last and last.number == write.number and now_s < last.at_s + 2 * LONGEST_PAUSE_S:
            if now_s < last.at_s + last.pause_s:
                return False
            pause_s = min(2 * last.pause_s, LONGEST_PAUSE_S)
        since_s = min(last.unconfirmed_since_s, now_s) if last else now_s
        self._attempts[write.point.name] = _Attempt(
            write.number, at_s=now_s, pause_s=pause_s, unconfirmed_since_s=since_s
        )
        return True


Clock = Callable[[], float]

REPEAT_TOPICS_S = 10.0
"""Nothing tells whether the device behind a topic has had a message."""


class SetPointWriter:
    """Whoever runs it calls `sync` after each poll, and soon after a new order."""

    def __init__(
        self,
        point_map: PointMap,
        source: ProtocolAdapter,
        limits: CommandLimits,
        *,
        clock: Clock,
        writes: bool,
    ) -> None:
        entry = point_map.writer
        assert entry
        self.source = source
        self.command: DeviceCommand | None = None
        """Nothing is written without one."""
        self.confirmed: DeviceCommand | None = None
        """The last order that the device was seen to hold. Without `writes`, the last that it would."""
        self.control_points: ControlPoints | None = None
        self.plans: WritePlans = {}
        self.failure: DeviceError | None = None
        self.unconfirmed: list[str] = []
        self._limits = limits
        self._clock = clock
        self._writes = writes
        self._scheduler = WriteScheduler(
            every_s=entry.write_every_s,
            toggles=isinstance(entry, SunSpecEntry) and entry.toggle_enable,
            repeat_s=max(REPEAT_TOPICS_S, entry.write_every_s) if isinstance(entry, TopicEntry) else math.inf,
        )

    @property
    def next_write_s(self) -> float:
        return self._scheduler.next_s

    @property
    def is_done(self) -> bool:
        """The device holds all of its order, timers included."""
        is_confirmed = all(write.is_confirmed for plan in self.plans.values() for write in plan)
        return is_confirmed and self.confirmed == self.command and not self.failure

    async def sync(self) -> None:
        try:
            command = await self._look()
            if self._writes and (
                writes := self._scheduler.due(self._clock(), self.control_points or {}, self.plans)
            ):
                await self._write(writes)
                await self._look(command)
            self.failure = None
        except DeviceError as missing:
            self.failure = missing.with_traceback(None)
            self._scheduler.start_over()

    async def _look(self, command: DeviceCommand | None = None) -> DeviceCommand | None:
        """Scale factors may change, so each write is worked out from a fresh read."""
        control_points = self.control_points = await self.source.read_control_points()
        command = command or self.command
        targets = self._limits.targets(command, control_points) if command else {}
        self.plans = {action: control_points[action].plan(target) for action, target in targets.items()}
        self.unconfirmed = self._scheduler.unconfirmed(self._clock(), self.plans)
        acting = [write for plan in self.plans.values() for write in plan if write.purpose != "safeguard"]
        if command and (not self._writes or all(write.is_confirmed for write in acting)):
            self.confirmed = command
        return command

    async def _write(self, writes: list[PointWrite]) -> None:
        for request in _in_requests(writes):
            try:
                await self.source.write(request)
            except (
                ModbusErrorResponse
            ):  # reading back tells, and a timer that is refused must not keep the limit away
                continue


def _in_requests(writes: list[PointWrite]) -> list[list[PointWrite]]:
    """The two bounds of a battery go together, since a device may refuse ones that cross."""
    requests: list[list[PointWrite]] = []
    for write in writes:
        last = requests[-1][-1] if requests else None
        if (
            last
            and last.purpose == write.purpose == "value"
            and last.point.address + 1 == write.point.address
        ):
            requests[-1].append(write)
        else:
            requests.append([write])
    return requests

"""Writing a command to a device: only what has changed or needs a refresh, rate-limited, and read back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from evengrid_gateway.adapters import ProtocolAdapter
from evengrid_gateway.commands import CommandLimits, DeviceCommand
from evengrid_gateway.control_points import ControlAction, ControlPoint, ControlPoints, PointWrite
from evengrid_gateway.entries import AnyEntry, SunSpecEntry
from evengrid_gateway.readings import DeviceError, RequestRefused

REFRESHES_PER_TIMER = 3
"""A running revert timer is refreshed this often within its time, so that one refresh may fail."""
REPEAT_WRITE_ONLY_S = 10.0
"""A value that cannot be read back is repeated this often, since the device may have lost it."""
READBACK_WITHIN_S = 3.0
"""Some devices take up to this long to show a write."""
LONGEST_BACKOFF_S = 60.0

WritePlans = Mapping[ControlAction, Sequence[PointWrite]]
"""For each control point, the values that its registers or topics must hold, in the order of writing."""


@dataclass
class _Attempt:
    """The last write to one register or topic."""

    number: float
    at_s: float
    backoff_s: float
    """The wait before the same number is written again. It doubles, to spare the device's flash."""
    unconfirmed_since_s: float


class WriteScheduler:
    """Decides which of the planned writes are due now. It does no I/O."""

    def __init__(self, entry: AnyEntry) -> None:
        self.next_s = -math.inf
        """The earliest time at which the entry's `write_every_s` allows another round of writes."""
        self._every_s = entry.write_every_s
        self._toggles_enable = isinstance(entry, SunSpecEntry) and entry.toggle_enable
        self._repeats: set[ControlAction] = set()
        self._attempts: dict[str, _Attempt] = {}
        self._refreshed_s: dict[ControlAction, float] = {}

    def check_readback(self, now_s: float, plans: WritePlans) -> list[str]:
        """Takes plans from a fresh read. Returns the names of the points that have not kept a write."""
        names = []
        for write in (write for plan in plans.values() for write in plan):
            attempt = self._attempts.get(write.point.name)
            if attempt and write.point.readback in (attempt.number, write.number):
                attempt.unconfirmed_since_s = math.inf
            elif attempt and now_s >= attempt.unconfirmed_since_s + READBACK_WITHIN_S:
                names.append(write.point.name)
        return names

    def due(self, now_s: float, control_points: ControlPoints, plans: WritePlans) -> list[PointWrite]:
        """Returns the writes that the caller must send now, and counts them as sent."""
        if now_s < self.next_s - 1e-9:
            return []
        writes = []
        for action, plan in plans.items():
            writes += self._due_of(now_s, control_points[action], plan)
        if writes:
            self.next_s = now_s + self._every_s
        return writes

    def reset(self) -> None:
        """Makes every write due again, after a failure that leaves it unknown which have arrived."""
        self._refreshed_s.clear()
        for attempt in self._attempts.values():
            attempt.at_s = -math.inf

    def repeat(self, action: ControlAction) -> None:
        """Makes a control point's value and enable flag due once more, whatever they read back."""
        self._repeats.add(action)

    def _due_of(self, now_s: float, control: ControlPoint, plan: Sequence[PointWrite]) -> list[PointWrite]:
        changed = [write for write in plan if not write.is_confirmed and self._may_try(now_s, write)]
        if not any(write.purpose == "value" for write in plan):
            return changed
        must_toggle = self._toggles_enable and any(write.purpose != "enable" for write in changed)
        # A device starts or stops its timer only with the next command.
        is_retimed = any(write.point is control.timer for write in changed)
        is_latched = control.acts_on_enable and bool(changed)
        if not (self._needs_refresh(now_s, control, plan) or is_retimed or must_toggle or is_latched):
            return changed
        self._repeats.discard(control.action)
        self._refreshed_s[control.action] = now_s
        skips_enable = control.is_enable_in_flash and not self._toggles_enable
        repeated = ("value",) if skips_enable else ("value", "enable")
        writes = [
            each for each in plan if each in changed or each.purpose in repeated or each.point.is_write_only
        ]
        if must_toggle and control.enable and control.enable.readback:
            writes.insert(-1, PointWrite(control.enable, 0, "enable"))
        return writes

    def _needs_refresh(self, now_s: float, control: ControlPoint, plan: Sequence[PointWrite]) -> bool:
        """Goes by the timer that was read back, since a device may hold another than was written.

        All devices refresh at the same multiples of the period. Otherwise a battery's timer could end its
        charging before the PV's timer has curtailed the surplus.
        """
        if control.action in self._repeats:
            return True
        every_s = control.lasts_s / REFRESHES_PER_TIMER
        if any(write.point.is_write_only for write in plan):
            every_s = min(every_s, max(REPEAT_WRITE_ONLY_S, self._every_s))
        if every_s == math.inf:
            return False
        refreshed_s = self._refreshed_s.get(control.action)
        return refreshed_s is None or now_s // every_s > refreshed_s // every_s

    def _may_try(self, now_s: float, write: PointWrite) -> bool:
        """Whether the write's back-off has passed. If it has, the attempt is recorded."""
        last = self._attempts.get(write.point.name)
        backoff_s = READBACK_WITHIN_S
        if last and last.number == write.number and now_s < last.at_s + 2 * LONGEST_BACKOFF_S:
            if now_s < last.at_s + last.backoff_s:
                return False
            backoff_s = min(2 * last.backoff_s, LONGEST_BACKOFF_S)
        since_s = min(last.unconfirmed_since_s, now_s) if last else now_s
        self._attempts[write.point.name] = _Attempt(write.number, now_s, backoff_s, since_s)
        return True


class SetPointWriter:
    """Brings one device to its `command`. Call `sync` after each poll, and soon after a new command."""

    def __init__(
        self,
        entry: AnyEntry,
        adapter: ProtocolAdapter,
        limits: CommandLimits,
        *,
        clock: Callable[[], float],
        writes: bool,
    ) -> None:
        self.adapter = adapter
        self.scheduler = WriteScheduler(entry)
        self.command: DeviceCommand | None = None
        """What the device is to do. While this is None, nothing is written."""
        self.confirmed: DeviceCommand | None = None
        """The last command that was read back. In read-only mode, the last that would have been written."""
        self.control_points: ControlPoints | None = None
        """The device's control points as last read, or None before the first read."""
        self.plans: WritePlans = {}
        self.failure: DeviceError | None = None
        self.unconfirmed: list[str] = []
        """The names of the points that do not keep what is written to them."""
        self.measured_kw = 0.0
        """The device's power at its last reading, which tells whether a limit that it holds is in force."""
        self.refusals: dict[str, RequestRefused] = {}
        """The refusal with which each point has answered its last write, if it has."""
        self.has_lapsed = False
        """It was not synced for so long that revert timers may have run out, and has dropped its command."""
        self._synced_s = math.inf
        self._limits = limits
        self._clock = clock
        self._writes = writes

    @property
    def is_pending(self) -> bool:
        """Whether the command has yet to be read back from the device."""
        return self.command != self.confirmed

    @property
    def is_done(self) -> bool:
        """Whether the device holds all of the command, its timers and fallback values included."""
        is_confirmed = all(write.is_confirmed for plan in self.plans.values() for write in plan)
        return is_confirmed and not self.is_pending and not self.failure

    def check_lapse(self) -> None:
        """Drops a command that has outlived its timer, since it would undo the fallback in one step."""
        if self._clock() > self._synced_s + self._limits.lapses_after_s:
            self._synced_s = math.inf
            self.has_lapsed = True
            self.command = self.confirmed = self.control_points = None
            self.plans = {}
            self.adapter.reset()

    async def sync(self) -> None:
        """Reads the control points, writes what is due, and reads them back. An error goes to `failure`."""
        try:
            self.check_lapse()
            command = await self._read_and_plan()
            self.check_lapse()  # the process may have stalled during the read
            self._synced_s = self._clock()
            control_points = self.control_points or {}
            if self._writes and (writes := self.scheduler.due(self._clock(), control_points, self.plans)):
                await self._write(_in_requests(writes, control_points))
                await self._read_and_plan(command)
            self.failure = None
        except DeviceError as error:
            self.failure = error.with_traceback(None)
            self.scheduler.reset()

    async def _write(self, requests: list[list[PointWrite]]) -> None:
        """A refused timer does not hold up the limit. After a refused value, the old one is not enabled."""
        is_value_refused = False
        for request in requests:
            first = request[0]
            if is_value_refused and first.purpose == "enable":
                continue
            try:
                await self.adapter.write(request)
                self.refusals.pop(first.point.name, None)
            except RequestRefused as refusal:
                self.refusals[first.point.name] = refusal.with_traceback(None)
                is_value_refused |= first.purpose in ("mode", "value")

    async def _read_and_plan(self, command: DeviceCommand | None = None) -> DeviceCommand | None:
        """Plans from a fresh read, since scale factors may change. Returns the command that was planned."""
        control_points = self.control_points = await self.adapter.read_control_points()
        self._limits.keep_standing_limit(control_points, p_kw=self.measured_kw)
        command = command or self.command
        targets = self._limits.targets(command, control_points) if command else {}
        self.plans = {action: control_points[action].plan(target) for action, target in targets.items()}
        self.unconfirmed = self.scheduler.check_readback(self._clock(), self.plans)
        wanted = {
            write.point.name for plan in self.plans.values() for write in plan if not write.is_confirmed
        }
        self.refusals = {name: each for name, each in self.refusals.items() if name in wanted}
        acting = [write for plan in self.plans.values() for write in plan if write.purpose != "safeguard"]
        if command and (not self._writes or all(write.is_confirmed for write in acting)):
            self.confirmed = command
        return command


def _in_requests(writes: list[PointWrite], control_points: ControlPoints) -> list[list[PointWrite]]:
    """Gives each write its own request, but joins a battery's two bounds: it may refuse ones that cross."""
    bounds = [(each.value, each.mirror) for each in control_points.values()]
    requests: list[list[PointWrite]] = []
    for write in writes:
        if requests and (requests[-1][-1].point, write.point) in bounds:
            requests[-1].append(write)
        else:
            requests.append([write])
    return requests

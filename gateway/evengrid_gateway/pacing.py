"""When to write what: on change or refresh alone, within the stated rate, noticing what is not kept."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from evengrid_gateway.sunspec.levers import Action, Lever, Write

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

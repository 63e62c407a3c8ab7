"""The recent past of a live grid, so that a page that opens late still sees what happened."""

from collections import deque
from itertools import islice
from typing import Generic, TypeVar

from msgspec.structs import replace

from evengrid.dashboard.views import AnySample

KEEP_S = 600.0
AT_REST_EVERY_S = 1.0
Item = TypeVar("Item")


class Backlog(Generic[Item]):
    """The latest items of a series. A reader asks for what follows the `count` that it has seen."""

    def __init__(self, most: int | None = None) -> None:
        self.items: deque[Item] = deque(maxlen=most)
        self.count = 0

    def add(self, item: Item) -> None:
        self.items.append(item)
        self.count += 1

    def after(self, seen: int) -> list[Item]:
        return list(islice(reversed(self.items), max(self.count - seen, 0)))[::-1]


class History(Backlog[AnySample]):
    """Every sample while something moves, and one a second at rest."""

    _skipped: AnySample | None = None

    def take(self, sample: AnySample) -> None:
        last = self.items[-1] if self.items else None
        if last and replace(last, t_s=sample.t_s) == sample:
            if sample.t_s < last.t_s + AT_REST_EVERY_S:
                self._skipped = sample
                return
        elif self._skipped:  # without the end of the flat stretch, a step would be drawn as a ramp
            self.add(self._skipped)
        self._skipped = None
        self.add(sample)
        while self.items[0].t_s < sample.t_s - KEEP_S:
            self.items.popleft()

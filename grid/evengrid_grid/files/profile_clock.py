"""The one clock that a scenario's CSV profiles give it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple


class FileClock(NamedTuple):
    path: Path
    start: str | None
    """None if its rows are only counted."""
    speed_up: float


def scenario_clock(clocks: Sequence[FileClock], notes: list[str]) -> dict[str, Any]:
    """The scenario's `speed_up` and `start`, as far as the files agree on them."""
    if len({each.speed_up for each in clocks}) != 1:
        if any(each.start for each in clocks):
            notes.append(
                "the profiles differ in speed_up, so results show the run's seconds, not clock times"
            )
        return {}
    keys: dict[str, Any] = {"speed_up": clocks[0].speed_up}
    if timed := [each for each in clocks if each.start]:
        first = timed[0]
        keys["start"] = first.start
        notes += [
            f"{each.path} begins at {each.start} and {first.path} at {first.start}, but each is played from "
            f"its first row; clock times are those of {first.path.name}"
            for each in timed
            if each.start != first.start
        ]
    return keys

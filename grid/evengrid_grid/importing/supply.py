"""Limits, schedules and droop for units whose file gives few of them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.importing.network import Unit
from evengrid_grid.notes import in_kw, listed

WIDENED = "limits are widened to hold the output that the file gives"
EXTERNAL_MARGIN = 10
EXTERNAL_STIFFNESS = 20
"""A public grid holds the frequency. Were it soft, droop would draw power from PV at night."""


class Scheduled(NamedTuple):
    """An external grid, and what it delivers to balance its island."""

    unit: Unit
    p_kw: float


@dataclass(slots=True, kw_only=True)
class Source:
    """A unit with nothing left open."""

    unit: Unit
    p_kw: float
    min_kw: float
    max_kw: float
    stiffness: float = 1.0

    @property
    def size_kw(self) -> float:
        return max(abs(self.min_kw), abs(self.max_kw))

    def room_kw(self, change_kw: float) -> float:
        """How far it can move in the direction of `change_kw`, with that sign."""
        limit_kw = self.max_kw if change_kw > 0 else self.min_kw
        return limit_kw - self.p_kw


def rounded_up(value: float) -> float:
    """To one significant digit, so that a made-up figure looks like one."""
    step = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / step) * step


def source_of(unit: Unit) -> Source:
    """With the limits that the file leaves open, and wide enough for the file's own output."""
    p_kw = unit.p_kw or 0.0
    if unit.kind == "storage":
        size_kw = max(unit.rated_kw, abs(p_kw), abs(unit.min_kw or 0), abs(unit.max_kw or 0))
        min_kw = -size_kw
        max_kw = size_kw
    else:
        min_kw = min(p_kw, 0.0)
        max_kw = max(p_kw, 0.0, unit.min_kw or 0.0)
    if unit.min_kw is not None:
        min_kw = unit.min_kw
    if unit.max_kw is not None:
        max_kw = unit.max_kw
    if unit.p_kw is None:
        p_kw = min(max(0.0, min_kw), max_kw)
    return Source(unit=unit, p_kw=p_kw, min_kw=min(min_kw, p_kw), max_kw=max(max_kw, p_kw))


def is_widened(source: Source) -> bool:
    unit = source.unit
    is_below = unit.min_kw is not None and source.p_kw < unit.min_kw
    return is_below or (unit.max_kw is not None and source.p_kw > unit.max_kw)


def own_sources(units: Sequence[Unit], notes: list[str]) -> list[Source]:
    """Every unit but the external grids, whose limits depend on the rest."""
    sources = []
    assumed = defaultdict(list)
    for unit in units:
        source = source_of(unit)
        if is_widened(source):
            assumed[WIDENED].append(unit)
        if not source.size_kw and not unit.settings:
            assumed["left out, having no output and no room to move"].append(unit)
            continue
        if unit.min_kw is None or unit.max_kw is None:
            assumed[rule_for_missing_limits(unit)].append(unit)
        if unit.kind == "storage":
            assumed["not modelled: the energy that storage holds"].append(unit)
        sources.append(source)
    notes += [
        f"{rule}: {listed([str(each.element) for each in found], 3)}" for rule, found in assumed.items()
    ]
    return sources


def rule_for_missing_limits(unit: Unit) -> str:
    if unit.kind == "storage":
        return "storage without limits runs both ways at its rated power"
    if unit.max_kw is not None:
        return "generators without a minimum can be curtailed to zero"
    if unit.min_kw is not None:
        return "generators without a maximum cannot be raised"
    return "generators without limits can be curtailed to zero, and not raised"


def external_sources(externals: Sequence[Scheduled], scale_kw: float, notes: list[str]) -> list[Source]:
    """`scale_kw` is the most that the grid's own loads or sources could ask of them."""
    sources = []
    unlimited = []
    exceeded = []
    wide_kw = rounded_up(EXTERNAL_MARGIN * max([scale_kw, *(abs(each.p_kw) for each in externals)]))
    for external in externals:
        unit = external.unit
        p_kw = external.p_kw
        min_kw = unit.min_kw
        max_kw = unit.max_kw
        below = min_kw is not None and min_kw > p_kw + 1e-6
        above = max_kw is not None and max_kw < p_kw - 1e-6
        if below or above:
            exceeded.append(f"{unit.element} at {in_kw(p_kw)}")
        if below or above or min_kw == max_kw == 0:
            min_kw = None
            max_kw = None
        stiffness = EXTERNAL_STIFFNESS if min_kw is None and max_kw is None else 1
        if min_kw is None or max_kw is None:
            unlimited.append(str(unit.element))
        if min_kw is None:
            min_kw = -wide_kw
        if max_kw is None:
            max_kw = wide_kw
        sources.append(
            Source(
                unit=unit, p_kw=p_kw, min_kw=min(min_kw, p_kw), max_kw=max(max_kw, p_kw), stiffness=stiffness
            )
        )
    if sources:
        shown = listed([f"{each.unit.element} at {in_kw(each.p_kw)}" for each in sources], 3)
        notes.append(f"the external grid is a supplier, scheduled to balance its island: {shown}")
    if exceeded:
        notes.append(f"limits that the file's own dispatch breaks are dropped: {listed(exceeded, 3)}")
    if unlimited:
        notes.append(
            f"an external grid without limits can give or take {in_kw(wide_kw)}: {listed(unlimited, 3)}"
        )
    return sources


def shared_out(change_kw: float, sources: Sequence[Source]) -> list[float]:
    """The power of each after a joint change, shared by room in that direction, and beyond it by size."""
    rooms_kw = [each.room_kw(change_kw) for each in sources]
    room_kw = sum(rooms_kw)
    size_kw = sum(each.size_kw for each in sources)
    share_of_room = min(change_kw / room_kw, 1.0) if room_kw else 0.0
    share_of_size = 0.0
    if size_kw and abs(change_kw) > abs(room_kw):
        share_of_size = (change_kw - share_of_room * room_kw) / size_kw
    return [
        each.p_kw + share_of_room * own_room_kw + share_of_size * each.size_kw
        for each, own_room_kw in zip(sources, rooms_kw, strict=True)
    ]


def supplier_data(sources: Sequence[Source], droop_hz: float) -> dict[str, float]:
    """The sources of one bus as its one supplier. `droop_hz` is the deviation that draws full power."""
    data = dict(sources[0].unit.settings)
    data["droop_kw_per_hz"] = sum(
        each.unit.settings.get("droop_kw_per_hz", each.stiffness * each.size_kw / droop_hz)
        for each in sources
    )
    powers_kw = {
        "p_kw": sum(each.p_kw for each in sources),
        "min_kw": sum(each.min_kw for each in sources),
        "max_kw": sum(each.max_kw for each in sources),
    }
    return {key: tidy(value) for key, value in (powers_kw | data).items()}


def tidy(value: float) -> float:
    """Without the noise that unit conversions leave in the last digits."""
    return float(f"{value:.12g}") + 0.0

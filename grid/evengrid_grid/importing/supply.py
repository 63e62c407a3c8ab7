"""Limits, schedules and droop for units whose file gives few of them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from evengrid_grid.importing.network import Unit
from evengrid_grid.notes import in_kw, listed

EXTERNAL_MARGIN = 10
EXTERNAL_STIFFNESS = 20
"""A public grid holds the frequency. Were it soft, droop would draw power from PV at night."""
_GENERATOR_RULES = {
    (True, True): "generators without limits can be curtailed to zero, and not raised",
    (True, False): "generators without a minimum can be curtailed to zero",
    (False, True): "generators without a maximum cannot be raised",
}


@dataclass(slots=True)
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


def rounded_up(value: float) -> float:
    """To one significant digit, so that a made-up figure looks like one."""
    step = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / step) * step


def own_sources(units: Sequence[Unit], notes: list[str]) -> list[Source]:
    """Every unit but the external grids, whose limits depend on the rest."""
    sources = []
    assumed = defaultdict(list)
    for unit in units:
        p_kw = unit.p_kw or 0.0
        if unit.kind == "storage":
            size_kw = max(unit.rated_kw, abs(p_kw), abs(unit.min_kw or 0), abs(unit.max_kw or 0))
            low = -size_kw
            high = size_kw
            rule = "storage without limits runs both ways at its rated power"
        else:
            low = min(p_kw, 0.0)
            high = max(p_kw, 0.0, unit.min_kw or 0.0)
            rule = _GENERATOR_RULES.get((unit.min_kw is None, unit.max_kw is None), "")
        low = low if unit.min_kw is None else unit.min_kw
        high = high if unit.max_kw is None else unit.max_kw
        if unit.p_kw is None:
            p_kw = min(max(0.0, low), high)
        if not low <= p_kw <= high:
            assumed["limits are widened to hold the output that the file gives"].append(unit)
        source = Source(unit, p_kw, min(low, p_kw), max(high, p_kw))
        if not source.size_kw and not unit.settings:
            assumed["left out, having no output and no room to move"].append(unit)
            continue
        if unit.min_kw is None or unit.max_kw is None:
            assumed[rule].append(unit)
        if unit.kind == "storage":
            assumed["not modelled: the energy that storage holds"].append(unit)
        sources.append(source)
    notes += [
        f"{rule}: {listed([str(each.element) for each in found], 3)}" for rule, found in assumed.items()
    ]
    return sources


def external_sources(
    powers_kw: Sequence[tuple[Unit, float]], scale_kw: float, notes: list[str]
) -> list[Source]:
    """`scale_kw` is the most that the grid's own loads or sources could ask of them."""
    sources = []
    unlimited = []
    exceeded = []
    wide_kw = rounded_up(EXTERNAL_MARGIN * max([scale_kw, *(abs(p_kw) for _, p_kw in powers_kw)]))
    for unit, p_kw in powers_kw:
        low = unit.min_kw
        high = unit.max_kw
        if (low is not None and low > p_kw + 1e-6) or (high is not None and high < p_kw - 1e-6):
            exceeded.append(f"{unit.element} at {in_kw(p_kw)}")
            low = high = None
        if (low is None and high is None) or low == high == 0:
            low = high = None
        stiffness = EXTERNAL_STIFFNESS if low is None and high is None else 1
        if low is None or high is None:
            unlimited.append(str(unit.element))
        low = -wide_kw if low is None else low
        high = wide_kw if high is None else high
        sources.append(Source(unit, p_kw, min(low, p_kw), max(high, p_kw), stiffness))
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
    rooms_kw = [(each.max_kw if change_kw > 0 else each.min_kw) - each.p_kw for each in sources]
    room_kw = sum(rooms_kw)
    size_kw = sum(each.size_kw for each in sources)
    used = min(change_kw / room_kw, 1.0) if room_kw else 0.0
    beyond = (change_kw - used * room_kw) / size_kw if size_kw and abs(change_kw) > abs(room_kw) else 0.0
    return [
        each.p_kw + used * room + beyond * each.size_kw for each, room in zip(sources, rooms_kw, strict=True)
    ]


def supplier_data(sources: Sequence[Source], droop_hz: float) -> dict[str, float]:
    """The sources of one bus as its one supplier. `droop_hz` is the deviation that draws full power."""
    data = dict(sources[0].unit.settings)
    data["droop_kw_per_hz"] = sum(
        each.unit.settings.get("droop_kw_per_hz", each.stiffness * each.size_kw / droop_hz)
        for each in sources
    )
    powers = {key: sum(getattr(each, key) for each in sources) for key in ("p_kw", "min_kw", "max_kw")}
    return {key: tidy(value) for key, value in (powers | data).items()}


def tidy(value: float) -> float:
    """Without the noise that unit conversions leave in the last digits."""
    return float(f"{value:.12g}") + 0.0

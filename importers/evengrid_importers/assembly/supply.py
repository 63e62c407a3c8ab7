"""Limits, schedules and droop for units whose file gives few of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.notes import in_kw
from evengrid_grid.numeric import clamp
from evengrid_importers.parsed.network import GroupedNotes, SourceUnit, UnitLimits

ROUNDING_KW = 1e-6
EXTERNAL_MARGIN = 10
WIDEST_KW = 1e10
"""The widest assumed limit: more than any grid needs, with a droop that a grid file can still hold."""
EXTERNAL_STIFFNESS = 20
"""The factor on a public grid's droop gain. Were it soft, droop would draw power from PV at night."""


class Scheduled(NamedTuple):
    """An external grid, and what it delivers to balance its island."""

    unit: SourceUnit
    p_kw: float


@dataclass(slots=True, kw_only=True)
class SupplySource:
    """A unit whose power and limits are all known, whether stated or assumed."""

    unit: SourceUnit
    p_kw: float
    min_kw: float
    max_kw: float
    stiffness: float = 1.0

    @property
    def size_kw(self) -> float:
        return max(abs(self.min_kw), abs(self.max_kw))

    @property
    def is_external(self) -> bool:
        return self.unit.kind == "external"

    def room_kw(self, change_kw: float) -> float:
        """How far it can move in the direction of `change_kw`, with that sign."""
        limit_kw = self.max_kw if change_kw > 0 else self.min_kw
        return limit_kw - self.p_kw


def rounded_up(value: float) -> float:
    """The value rounded up to one significant digit, so that an assumed figure looks like one."""
    step = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / step) * step


def source_of(unit: SourceUnit, remarks: GroupedNotes) -> SupplySource:
    """A unit with its missing limits assumed, and its output held to those that are stated."""
    p_kw = unit.p_kw or 0.0
    stated = _stated_limits(unit, remarks, is_idle=not p_kw)
    if unit.kind == "storage":
        size_kw = max(unit.rated_kw, abs(p_kw), abs(stated.min_kw or 0), abs(stated.max_kw or 0))
        min_kw = -size_kw
        max_kw = size_kw
    else:
        min_kw = min(p_kw, 0.0, stated.max_kw or 0.0)
        max_kw = max(p_kw, 0.0, stated.min_kw or 0.0)
    if stated.min_kw is not None:
        min_kw = stated.min_kw
    if stated.max_kw is not None:
        max_kw = stated.max_kw
    # A load's floor binds the controllers, and not its own demand. A profile says anew what a unit can do.
    if unit.kind == "load" or unit.ac.profile_kw:
        return SupplySource(unit=unit, p_kw=p_kw, min_kw=min(min_kw, p_kw), max_kw=max(max_kw, p_kw))
    held_kw = clamp(p_kw, min_kw, max_kw)
    if unit.p_kw is not None and abs(held_kw - p_kw) > ROUNDING_KW:
        remarks.caveat(
            "an output beyond the unit's own limits is held to them",
            f"{unit.element} at {in_kw(held_kw)}, not {in_kw(p_kw)}",
        )
    return SupplySource(unit=unit, p_kw=held_kw, min_kw=min_kw, max_kw=max_kw)


def _stated_limits(unit: SourceUnit, remarks: GroupedNotes, *, is_idle: bool) -> UnitLimits:
    """The limits that the file states. Two zeros beside an output count as columns left empty."""
    if unit.kind == "load":
        return UnitLimits(min_kw=unit.min_kw, max_kw=unit.max_kw)
    if unit.min_kw == unit.max_kw == 0 and not is_idle:
        remarks.caveat("limits that are both 0 count as not given", unit.element)
        return UnitLimits(min_kw=None, max_kw=None)
    if unit.min_kw is not None and unit.max_kw is not None and unit.min_kw > unit.max_kw:
        raise GridError(
            f"the minimum of {unit.element} is {in_kw(unit.min_kw - unit.max_kw)} above its maximum"
        )
    return UnitLimits(min_kw=unit.min_kw, max_kw=unit.max_kw)


def own_sources(units: Sequence[SourceUnit], remarks: GroupedNotes) -> list[SupplySource]:
    """The grid's own units as sources, without those that can deliver nothing."""
    sources = []
    for unit in units:
        source = source_of(unit, remarks)
        if not source.size_kw and not unit.settings:
            remarks.note("left out, having no output and no room to move", unit.element)
            continue
        if unit.min_kw is None or unit.max_kw is None:
            remarks.note(rule_for_missing_limits(unit), unit.element)
        if unit.kind == "storage":
            remarks.note("not modelled: the energy that storage holds", unit.element)
        sources.append(source)
    return sources


def rule_for_missing_limits(unit: SourceUnit) -> str:
    if unit.kind == "storage":
        return "storage without limits runs both ways at its rated power"
    if unit.max_kw is not None:
        return "generators without a minimum can be curtailed to zero"
    if unit.min_kw is not None:
        return "generators without a maximum cannot be raised"
    return "generators without limits can be curtailed to zero, and not raised"


def external_sources(
    externals: Sequence[Scheduled], scale_kw: float, remarks: GroupedNotes
) -> list[SupplySource]:
    """The external grids as sources, with missing limits set well beyond `scale_kw` and their schedules."""
    sources = []
    wide_kw = min(
        rounded_up(EXTERNAL_MARGIN * max([scale_kw, *(abs(each.p_kw) for each in externals)])), WIDEST_KW
    )
    for external in externals:
        unit = external.unit
        stated = _stated_limits(unit, remarks, is_idle=False)
        if None in stated:
            remarks.note(f"an external grid without limits can give or take {in_kw(wide_kw)}", unit.element)
        sources.append(
            SupplySource(
                unit=unit,
                p_kw=external.p_kw,
                min_kw=min(-wide_kw, stated.max_kw or 0.0) if stated.min_kw is None else stated.min_kw,
                max_kw=max(wide_kw, stated.min_kw or 0.0) if stated.max_kw is None else stated.max_kw,
                stiffness=EXTERNAL_STIFFNESS if stated.min_kw is None and stated.max_kw is None else 1,
            )
        )
    return sources


def shared_out(change_kw: float, sources: Sequence[SupplySource]) -> list[float]:
    """Each source's power after a joint change, shared by headroom, and beyond that by size."""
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


def supplier_data(sources: Sequence[SupplySource], droop_hz: float) -> dict[str, float]:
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
    return {key: denoised(value) for key, value in (powers_kw | data).items()} | {
        "external": any(each.is_external for each in sources)
    }


def denoised(value: float) -> float:
    """The value without the noise that unit conversions leave in its last digits."""
    return float(f"{value:.12g}") + 0.0

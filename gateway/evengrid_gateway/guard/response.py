"""The dynamic check: whether the meters, and the devices themselves, answer a move the right way.

When the devices behind a meter deliver more, the meter must show as much more towards the mains. What it
does not show is taken for a change of the load behind it. A real load does not change with the set-points.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from evengrid_gateway.device import RealDevice
from evengrid_grid.notes import listed
from evengrid_grid.state import DeviceSetPoint

Axis = Literal["kW", "kvar"]
AXES: tuple[Axis, ...] = ("kW", "kvar")

AGREEING_POLLS = 3
"""A verdict must hold for this many polls in a row, as a meter and a device are not read at one instant."""
NOTABLE_MOVE = 0.05
"""A move tells something from this share of the line's capacity, and twice what the load does by itself."""
LOAD_HALF_LIFE_S = 300.0
OPPOSITE_MOVE = 0.03
"""A device has gone the wrong way once it is off by this share of its size."""
# The load's seeming change, as a share of the move: 0 if the meter follows, 1 if not, 2 if it is reversed.
FOLLOWS_WITHIN = 0.35
FAILS_BEYOND = 0.75
REVERSED_WITHIN = 0.5


class Section(NamedTuple):
    """A meter towards the mains, with all that is behind it."""

    bus: str
    meter: str
    capacity_kva: float
    devices: tuple[str, ...]


class SectionReading(NamedTuple):
    export_kva: complex
    foreign_kva: complex
    """What other gateways' buses deliver into the section."""
    reads_kvar: bool


class Snapshot(NamedTuple):
    """One poll. What has no reading is left out."""

    sections: Mapping[str, SectionReading]
    delivered_kva: Mapping[str, complex]
    setpoints: Mapping[str, DeviceSetPoint]


class Verdict(NamedTuple):
    subject: tuple[str, str, Axis]
    """The kind and name of what was tried, and the axis."""
    bus: str
    fault: str | None
    """What went wrong, in words. None if the answer was right."""


class _SectionChange(NamedTuple):
    by_device: dict[str, float]
    delivered: float
    metered: float

    @property
    def of_load(self) -> float:
        return self.delivered - self.metered


@dataclass
class _DeviceMove:
    start: Snapshot
    ends_s: float
    setpoints: dict[str, list[DeviceSetPoint]] = field(default_factory=dict)
    """All the set-points that each moved device has had since just before the start."""


class ResponseCheck:
    def __init__(self, sections: Sequence[Section], devices: Sequence[RealDevice], *, poll_s: float) -> None:
        """`sections` has the ends of the feeders first."""
        self._sections = sections
        self._devices = {each.part.id: each for each in devices}
        self._poll_s = poll_s
        self._recent: deque[Snapshot] = deque(maxlen=AGREEING_POLLS + 1)
        self._move: _DeviceMove | None = None
        self._load_steps: dict[tuple[str, Axis], list[float]] = {}
        """The two largest recent changes that each section's load has made by itself. They fade."""
        self._proven: set[tuple[str, Axis, str]] = set()
        """Each section, axis and device for which the meter has followed a move."""

    @property
    def is_moving(self) -> bool:
        return self._move is not None

    @property
    def proven_buses(self) -> set[str]:
        return {bus for bus, axis, _ in self._proven if axis == "kW"}

    def judge(self, now_s: float, snapshot: Snapshot) -> list[Verdict]:
        """Takes each poll's snapshot. Returns the verdicts on a move, once it is over or clearly reversed."""
        self._recent.append(snapshot)
        if len(self._recent) < 2:
            return []
        self._note_load_steps()
        self._note_setpoints(now_s, self._recent[-2], snapshot)
        if not (move := self._move):
            return []
        is_over = now_s >= move.ends_s
        verdicts = [
            verdict
            for axis in AXES
            for verdict in (*self._of_devices(move, axis), *self._of_meters(move, axis, is_over=is_over))
        ]
        if is_over or verdicts:
            self._move = None
        return verdicts

    def _note_setpoints(self, now_s: float, before: Snapshot, after: Snapshot) -> None:
        moved = [name for name, each in after.setpoints.items() if before.setpoints.get(name, each) != each]
        if moved and not self._move:
            settling_s = max(self._devices[name].settling_s for name in moved)
            self._move = _DeviceMove(
                start=before, ends_s=now_s + settling_s + (AGREEING_POLLS - 1) * self._poll_s
            )
        for name in moved:
            assert self._move
            self._move.setpoints.setdefault(name, [before.setpoints[name]]).append(after.setpoints[name])

    def _note_load_steps(self) -> None:
        """Leaves out what a late or a reversed meter could make of the devices' own changes."""
        fading = 0.5 ** (self._poll_s / LOAD_HALF_LIFE_S)
        for section in self._sections:
            for axis in AXES:
                changes = [_change(section, axis, *pair) for pair in pairwise(self._recent)]
                if last := changes[-1]:
                    step = abs(last.of_load) - 2 * max(abs(each.delivered) for each in changes if each)
                    key = (section.bus, axis)
                    faded = [fading * each for each in self._load_steps.get(key, [0.0, 0.0])]
                    self._load_steps[key] = sorted([step, *faded])[1:]

    @property
    def _last_polls(self) -> list[Snapshot]:
        return list(self._recent)[-AGREEING_POLLS:]

    def _of_meters(self, move: _DeviceMove, axis: Axis, *, is_over: bool) -> Iterator[Verdict]:
        for section in self._sections:
            changes = [_change(section, axis, move.start, each) for each in self._last_polls]
            # The smaller of the two, since a step that came once says little of the next.
            usual_step = min(self._load_steps.get((section.bus, axis), [0.0]))
            least = max(NOTABLE_MOVE * section.capacity_kva, 2 * usual_step)
            notable = [each for each in changes if each and _is_notable(each, move, least)]
            if len(notable) < AGREEING_POLLS:
                continue
            last = notable[-1]
            movers = [name for name in move.setpoints if abs(last.by_device.get(name, 0.0)) > least / 2]
            trials = {(section.bus, axis, name) for name in movers}
            shares = [each.of_load / each.delivered for each in notable]
            is_reversed = all(abs(share - 2) < REVERSED_WITHIN for share in shares)
            # A load that rises as control makes room for it looks like a meter that does not follow.
            is_unfollowed = is_over and not trials <= self._proven and min(map(abs, shares)) > FAILS_BEYOND
            subject = ("meter", section.bus, axis)
            if is_reversed or is_unfollowed:
                self._proven -= trials
                yield Verdict(subject, section.bus, _meter_fault(section, axis, last, movers, is_reversed))
            elif is_over and max(map(abs, shares)) < FOLLOWS_WITHIN:
                self._proven |= trials
                yield Verdict(subject, section.bus, None)

    def _of_devices(self, move: _DeviceMove, axis: Axis) -> Iterator[Verdict]:
        """A ceiling may be met by a rise, and any device may fade to 0, so neither is judged."""
        for name, setpoints in move.setpoints.items():
            part = self._devices[name].part
            asked = [each.p_kw if axis == "kW" else each.q_kvar for each in setpoints]
            readings = [each.delivered_kva.get(name) for each in (move.start, *self._last_polls)]
            start, *powers = [_along(axis, each) for each in readings if each is not None] or [0.0]
            is_ceiling = axis == "kW" and part.role in ("pv", "load")
            if is_ceiling or (goal := asked[-1]) is None or len(powers) < AGREEING_POLLS:
                continue
            expected = [0.0, start, *(each for each in asked if each is not None)]
            beyond = min(powers) - max(expected) if goal < start else min(expected) - max(powers)
            if min(beyond, abs(goal - start)) > OPPOSITE_MOVE * part.size_kva:
                fault = f"{name} was set from {start:.1f} to {goal:.1f} {axis}, and went to {powers[-1]:.1f}"
                yield Verdict(
                    ("device", name, axis), part.bus, f"{fault}; suspect: its sign or its registers"
                )


def _along(axis: Axis, kva: complex) -> float:
    return kva.real if axis == "kW" else kva.imag


def _change(section: Section, axis: Axis, before: Snapshot, after: Snapshot) -> _SectionChange | None:
    """Returns None unless the meter was read both times, and the same devices were."""
    old = before.sections.get(section.bus)
    new = after.sections.get(section.bus)
    if not (old and new and (axis == "kW" or new.reads_kvar)):
        return None
    by_device = {}
    for name in section.devices:
        if (name in before.delivered_kva) != (name in after.delivered_kva):
            return None
        by_device[name] = _along(axis, after.delivered_kva.get(name, 0j) - before.delivered_kva.get(name, 0j))
    delivered = sum(by_device.values()) + _along(axis, new.foreign_kva - old.foreign_kva)
    return _SectionChange(
        by_device, delivered=delivered, metered=_along(axis, new.export_kva - old.export_kva)
    )


def _is_notable(change: _SectionChange, move: _DeviceMove, least: float) -> bool:
    commanded = sum(change.by_device.get(name, 0.0) for name in move.setpoints)
    return min(abs(commanded), abs(change.delivered)) > least


def _meter_fault(
    section: Section, axis: Axis, change: _SectionChange, movers: list[str], is_reversed: bool
) -> str:
    devices = listed(movers, 4) or "the devices"
    found = f"{devices} moved by {change.delivered:+.1f} {axis}, but {section.meter} by {change.metered:+.1f}"
    if not is_reversed:
        return f"{found}; suspect: that meter's address, or the bus of {devices}"
    key = "invert" if axis == "kW" else "invert_kvar"
    return f"{found}; suspect: the sign (`{key}`) of that meter, or of {devices}"

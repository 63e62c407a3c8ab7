"""A bus's two worst cases, from what it has lately done, and the choice of the one that solves optimise."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec import UNSET

from evengrid_agents.laws.newton.ceiling import PowerLevels
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_load import RecentLoad, metered_kva, on_phases
from evengrid_agents.laws.newton.recent_range import HOLD_S, LONGEST_GAP_S, RecentReading
from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    DIRECTIONS,
    GROUPS,
    OPPOSITES,
    SIGNS,
    Allowance,
    CeilingGroup,
    Direction,
    Grant,
)
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_broker.protocol.telemetry import HeldBack
from evengrid_grid.newton.multipliers import ShadowPrice
from evengrid_grid.numeric import Span
from evengrid_grid.phases import PHASES

LOAD_DOUBT = 0.02
"""A real bus's load is a difference of readings. It is wrong by up to this share of the largest of them."""
VOLTAGE_DOUBT_PU = 0.005
"""A real mains voltage may be an estimate, and gives way to the site's own power by about this much."""
NOTABLE_PU = 2e-4
"""A change in the range of the root's voltage is worth a survey from this size."""


class WorstCase(NamedTuple):
    injections_kva: list[complex]
    """By wiring, what the bus puts into the grid, without the devices that hold a ceiling that way."""
    voltage_pu: float
    """The voltage that the root holds, or 0 at any other bus."""


def _is_priced(direction: Direction | None, prices: Sequence[ShadowPrice]) -> bool:
    """Whether some limit makes a three-phase kW in this direction cost something."""
    return direction is not None and any(SIGNS[direction] * each.seen_by().real < 0 for each in prices)


def metered_pu(ac: AcReading) -> Sequence[float]:
    """The voltage of each phase, or on a balanced site the one voltage."""
    return ac.phases.voltages_pu if ac.phases else (ac.voltage_pu,)


class WorstCasePlan:
    def __init__(
        self,
        devices: Mapping[str, ControlledDevice],
        voltages: Sequence[MeasurementFilter],
        meter: Meter,
        ac: AcReading,
        *,
        notable_kw: float,
    ) -> None:
        self.direction: Direction | None = None
        """The worst case that solves optimise at this bus. With None they take the present."""
        self.held_back: list[HeldBack] = []
        self.wake_s = math.inf
        self._devices = devices
        self._voltages = voltages
        self._notable_kw = notable_kw
        self._doubt_kva = 0.0
        self._doubt_pu = 0.0
        self._load = RecentLoad(metered_kva(meter, ac))
        self._unheard: dict[str, RecentLoad] = {}
        """What flows to each neighbour that is out of touch. It counts as load."""
        self._held_pu: list[RecentReading] = []
        """The voltages, while this bus holds them."""
        self._clock_s = 0.0
        """The scenario's clock, by which the recent past is counted."""
        self._read_s: float | None = None
        self._speed_up = 1.0
        self._granted: dict[Direction, WorstCase] = {}
        self._allowances: dict[CeilingGroup, Allowance] = {}
        self._barred_until_s = dict.fromkeys(DIRECTIONS, 0.0)
        self._bar_s = HOLD_S
        self._was_moving = False

    def inherit(self, former: "WorstCasePlan") -> None:
        """Keep what an earlier law of this bus has learned, as it may be why the bus went dark."""
        self._load = former._load
        self._clock_s = former._clock_s
        for name, device in self._devices.items():
            device.recent = former._devices[name].recent

    def remember(self, now_s: float, meter: Meter, ac: AcReading, *, holds_voltage: bool) -> None:
        clock_s = self._advance_clock(now_s)
        self._speed_up = max(meter.speed_up or 1.0, 1.0)
        self.wake_s = now_s + 1.01 * HOLD_S / self._speed_up
        if ac.gateway:
            powers_kw = [*meter.flows_kw.values(), *(each.p_kw for each in ac.devices.values())]
            self._doubt_kva = LOAD_DOUBT * max(map(abs, powers_kw), default=0.0)
            self._doubt_pu = VOLTAGE_DOUBT_PU + ac.gateway.step_pu
        is_exact = self._voltages[0].is_exact
        for name, each in ((None, self._load), *self._unheard.items()):
            each.read(clock_s, metered_kva(meter, ac, name), doubt_kva=self._doubt_kva, is_exact=is_exact)
        if holds_voltage:
            self._held_pu = self._held_pu or [RecentReading(each) for each in metered_pu(ac)]
            for held, reading_pu in zip(self._held_pu, metered_pu(ac), strict=True):
                held.read(clock_s, reading_pu, doubt=self._doubt_pu, is_exact=is_exact)
        else:
            self._held_pu = []
        for device in self._devices.values():
            device.remember(clock_s)
        self.held_back = self._find_held_back()

    def _advance_clock(self, now_s: float) -> float:
        if self._read_s is not None:
            self._clock_s += (now_s - self._read_s) * self._speed_up
        self._read_s = now_s
        return self._clock_s

    def forget(self, now_s: float) -> None:
        """Drop what has expired. On a fast clock that is due at `wake_s`, before the next reading."""
        clock_s = self._advance_clock(now_s)
        self.wake_s = math.inf
        readings = [each for load in (self._load, *self._unheard.values()) for each in load.readings]
        for each in readings + self._held_pu:
            each.advance(clock_s)
        for device in self._devices.values():
            device.recent.advance(clock_s)
        self.held_back = self._find_held_back()

    def set_unheard(
        self, names: Sequence[str], meter: Meter, ac: AcReading, *, fallbacks_kw: Mapping[str, Span]
    ) -> bool:
        """Name the neighbours that are out of touch. Returns whether that is a change.

        An island must be ready for their step to the flows in `fallbacks_kw`, which would else take it dark.
        """
        if self._unheard.keys() == set(names):
            return False
        self._unheard = {
            name: self._unheard.get(name) or RecentLoad(metered_kva(meter, ac, name), fallbacks_kw.get(name))
            for name in names
        }
        return True

    def loads_kva(self, direction: Direction | None) -> list[complex]:
        """By wiring, the load in a worst case, or for None at present."""
        sign = -SIGNS[direction] if direction else 0.0
        loads_kva = self._load.extremes_kva(sign)
        for each in self._unheard.values():
            loads_kva = list(map(operator.add, loads_kva, each.extremes_kva(sign)))
        return loads_kva

    def swing_pu(self, direction: Direction | None) -> float:
        """How far the voltage that the root holds is from the present in a worst case."""
        if not (self._held_pu and direction):
            return 0.0
        return max([each.extreme(SIGNS[direction]) - each.measured.value for each in self._held_pu], key=abs)

    def voltage_pu(self, direction: Direction | None) -> float:
        """The mean voltage that the root holds in a worst case, or for None at present."""
        return sum([each.value for each in self._voltages]) / len(self._voltages) + self.swing_pu(direction)

    def worst_case(self, direction: Direction, devices: Iterable[PowerLevels]) -> WorstCase:
        injections_kva = [-each for each in self.loads_kva(direction)]
        for device in devices:
            if device.direction != direction:
                for wiring in device.wirings:
                    injections_kva[wiring] += device.worst_kw.get(direction, 0.0) / len(device.wirings)
        return WorstCase(injections_kva, self.voltage_pu(direction) if self._held_pu else 0.0)

    def _differs(self, one: Direction | None, other: Direction | None) -> bool:
        if any(each.wish_kw(one) != each.wish_kw(other) for each in self._devices.values()):
            return True
        return self.swing_pu(one) != self.swing_pu(other) or self.loads_kva(one) != self.loads_kva(other)

    @property
    def is_off_plan(self) -> bool:
        """Whether solves plan for something other than what the bus does now."""
        return self._differs(self.direction, None)

    @property
    def is_moving(self) -> bool:
        if any(each.has_moved for each in self._devices.values()):
            return True
        has_voltage_moved = self.swing_pu("supply") != self.swing_pu("demand")
        return has_voltage_moved or self.loads_kva("supply") != self.loads_kva("demand")

    def has_turned_from(self, former: Direction | None, *, is_solved: bool) -> bool:
        """Whether the last dispatch, which was for the `former` worst case, calls for one for another."""
        if self.direction == former:
            return False
        return self._differs(self.direction, former) if is_solved else self.direction is not None

    def take_grants(self, cases: dict[Direction, WorstCase], grants: Sequence[Grant]) -> None:
        """Note what is granted for these cases: to the bus, and at the root to each feeder."""
        self._granted = cases
        self._was_moving = self.is_moving and any(each.is_off_plan for each in grants)
        by_group = zip(*(each.allowances for each in grants), strict=True)
        self._allowances = dict(zip(GROUPS, map(Allowance.strictest, by_group), strict=False))

    def choose_direction(self, prices: Sequence[ShadowPrice], *, binds: bool) -> None:
        """After a dispatch, turn to the worst case that is tight. If both are, stay, or it would never end.

        A limit that `binds` in the solve, and may have one of these shadow prices at this bus, need not be
        tight in the envelope, which has cut for another or has newer readings.
        """
        if not self._allowances:
            return
        # Every limit of a phase limits the three-phase devices too, and only in its own direction.
        allowances = {each: self._allowances[CeilingGroup(each, ALL_PHASES)] for each in DIRECTIONS}
        direction = self.direction
        if direction and allowances[OPPOSITES[direction]].falls_short:
            # A battery that is set for this worst case makes the other unsafe.
            self._barred_until_s[direction] = self._clock_s + self._bar_s
            self._bar_s = min(2 * self._bar_s, LONGEST_GAP_S)
        allowed = [name for name in DIRECTIONS if self._clock_s >= self._barred_until_s[name]]
        tight = [name for name, each in allowances.items() if each.is_tight]
        tight.sort(key=lambda name: allowances[name].level)
        if len(allowed) < len(DIRECTIONS):
            direction = next(iter(allowed), None)
        elif not (tight or binds):
            direction = None
            self._bar_s = HOLD_S
        elif tight and direction not in tight and not _is_priced(direction, prices):
            direction = tight[0]
        self.direction = direction

    @property
    def has_outgrown_grant(self) -> bool:
        """Whether a worst case has grown beyond the envelope, or has shrunk where that gives room back."""
        devices = self._devices.values()
        if any(each.asks_for_more for each in devices) or (self._was_moving and not self.is_moving):
            return True
        levels = [each.power_levels(each.planned) for each in devices]
        errors_kw = sum(each.error_kw for each in (self._load, *self._unheard.values()))
        errors_kw += sum(each.measured.error for each in devices)
        notable_kw = self._notable_kw + self._doubt_kva + 5 * errors_kw
        notable_pu = NOTABLE_PU + self._doubt_pu + 5 * max([each.error for each in self._voltages])
        for direction, granted in self._granted.items():
            case = self.worst_case(direction, levels)
            for wiring, granted_kva in enumerate(granted.injections_kva):
                allowance = self._allowances[CeilingGroup(direction, wiring)]
                grown_kva = SIGNS[direction] * (case.injections_kva[wiring] - granted_kva)
                if max(grown_kva.real, grown_kva.imag) > allowance.spare_kw + notable_kw:
                    return True
                is_tight = allowance.is_tight or direction == self.direction
                if is_tight and abs(grown_kva) > notable_kw:
                    return True
            if abs(case.voltage_pu - granted.voltage_pu) > notable_pu:
                return True
        return False

    def _find_held_back(self) -> list[HeldBack]:
        """What the bus keeps room for, if room is short."""
        if not (self.direction or any(each.is_tight for each in self._allowances.values())):
            return []
        found = self._loads_held_back()
        for name, device in self._devices.items():
            reading = device.reading
            if (span := device.recent.covered) and reading.online and not reading.forming:
                drawn = Span(low=-span.high, high=-span.low)
                found.append(HeldBack("device", name, *(drawn if reading.role == "load" else span)))
        found = [each for each in found if each.high - each.low > self._notable_kw]
        if self.swing_pu("supply") - self.swing_pu("demand") > NOTABLE_PU:
            found.append(HeldBack("voltage", "", self.voltage_pu("demand"), self.voltage_pu("supply")))
        return found

    def _loads_held_back(self) -> list[HeldBack]:
        """The whole load's range as its balanced part moves, and each phase's as its own part does."""
        lowest_kva = self.loads_kva("supply")
        highest_kva = self.loads_kva("demand")
        if len(lowest_kva) == 1:
            return [HeldBack("load", "", lowest_kva[0].real, highest_kva[0].real)]
        present_kva = self.loads_kva(None)
        shown_kva = [sum(present_kva), *on_phases(present_kva)]
        return [
            HeldBack("load", "", (shown - now + low).real, (shown - now + high).real, phase=phase)
            for phase, shown, now, low, high in zip(
                (UNSET, *PHASES), shown_kva, present_kva, lowest_kva, highest_kva, strict=True
            )
        ]

"""A bus's two worst cases, from what it has lately done, and the choice of the one that solves optimise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from evengrid_agents.laws.newton.ceiling import PowerLevels
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_range import HOLD_S, LONGEST_GAP_S, RecentReading
from evengrid_broker.protocol.envelope import DIRECTIONS, OPPOSITES, SIGNS, Allowance, Direction, Grant
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_broker.protocol.telemetry import HeldBack
from evengrid_grid.newton.multipliers import ShadowPrice
from evengrid_grid.numeric import Span

LOAD_DOUBT = 0.02
"""A real bus's load is a difference of readings. It is wrong by up to this share of the largest of them."""
VOLTAGE_DOUBT_PU = 0.005
"""A real mains voltage may be an estimate, and gives way to the site's own power by about this much."""
NOTABLE_PU = 2e-4
"""A change in the range of the root's voltage is worth a survey from this size."""


class WorstCase(NamedTuple):
    injection_kva: complex
    """What the bus puts into the grid, without the devices that hold a ceiling in that direction."""
    voltage_pu: float
    """The voltage that the root holds, or 0 at any other bus."""


class _RecentLoad:
    def __init__(self, kva: complex, reach_kw: Span | None = None) -> None:
        """`reach_kw` is a range that it may jump into without notice."""
        self._reach_kw = reach_kw
        self.kw = RecentReading(kva.real)
        self.kvar = RecentReading(kva.imag)

    def read(self, clock_s: float, kva: complex, *, doubt_kva: float, is_exact: bool) -> None:
        self.kw.read(clock_s, kva.real, doubt=doubt_kva, is_exact=is_exact)
        self.kvar.read(clock_s, kva.imag, doubt=doubt_kva, is_exact=is_exact)

    def extreme_kva(self, sign: float) -> complex:
        kw = self.kw.extreme(sign)
        if self._reach_kw and sign:
            kw = max(kw, self._reach_kw.high) if sign > 0 else min(kw, self._reach_kw.low)
        return complex(kw, self.kvar.extreme(sign))


def _is_priced(direction: Direction | None, prices: Sequence[ShadowPrice]) -> bool:
    return direction is not None and any(SIGNS[direction] * each.per_kw < 0 for each in prices)


class WorstCasePlan:
    def __init__(
        self,
        devices: Mapping[str, ControlledDevice],
        voltage: MeasurementFilter,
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
        self._voltage = voltage
        self._notable_kw = notable_kw
        self._doubt_kva = 0.0
        self._doubt_pu = 0.0
        self._load = _RecentLoad(complex(meter.load_kw, ac.load_kvar))
        self._unheard: dict[str, _RecentLoad] = {}
        """What flows to each neighbour that is out of touch. It counts as load."""
        self._held_pu: RecentReading | None = None
        """The voltage, while this bus holds it."""
        self._clock_s = 0.0
        """The scenario's clock, by which the recent past is counted."""
        self._read_s: float | None = None
        self._speed_up = 1.0
        self._granted: dict[Direction, WorstCase] = {}
        self._allowances: dict[Direction, Allowance] = {}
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
        is_exact = self._voltage.is_exact
        loads_kva = {self._load: complex(meter.load_kw, ac.load_kvar)}
        for name, each in self._unheard.items():
            loads_kva[each] = complex(meter.flows_kw[name], ac.flows_kvar[name])
        for each, kva in loads_kva.items():
            each.read(clock_s, kva, doubt_kva=self._doubt_kva, is_exact=is_exact)
        self._held_pu = (self._held_pu or RecentReading(ac.voltage_pu)) if holds_voltage else None
        if self._held_pu:
            self._held_pu.read(clock_s, ac.voltage_pu, doubt=self._doubt_pu, is_exact=is_exact)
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
        readings = [each for load in (self._load, *self._unheard.values()) for each in (load.kw, load.kvar)]
        for each in (*readings, self._held_pu, *(device.recent for device in self._devices.values())):
            if each:
                each.advance(clock_s)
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
            name: self._unheard.get(name)
            or _RecentLoad(complex(meter.flows_kw[name], ac.flows_kvar[name]), fallbacks_kw.get(name))
            for name in names
        }
        return True

    def load_kva(self, direction: Direction | None) -> complex:
        """The load in a worst case, or for None at present."""
        sign = -SIGNS[direction] if direction else 0.0
        return sum((each.extreme_kva(sign) for each in self._unheard.values()), self._load.extreme_kva(sign))

    def voltage_pu(self, direction: Direction | None) -> float:
        """The voltage that the root holds in a worst case, or for None at present."""
        held = self._held_pu
        swing_pu = held.extreme(SIGNS[direction]) - held.measured.value if held and direction else 0.0
        return self._voltage.value + swing_pu

    def worst_case(self, direction: Direction, devices: Iterable[PowerLevels]) -> WorstCase:
        devices_kw = sum(each.worst_kw.get(direction, 0.0) for each in devices if each.direction != direction)
        voltage_pu = self.voltage_pu(direction) if self._held_pu else 0.0
        return WorstCase(devices_kw - self.load_kva(direction), voltage_pu)

    def _differs(self, one: Direction | None, other: Direction | None) -> bool:
        if any(each.wish_kw(one) != each.wish_kw(other) for each in self._devices.values()):
            return True
        return self.voltage_pu(one) != self.voltage_pu(other) or self.load_kva(one) != self.load_kva(other)

    @property
    def is_off_plan(self) -> bool:
        """Whether solves plan for something other than what the bus does now."""
        return self._differs(self.direction, None)

    @property
    def is_moving(self) -> bool:
        devices = self._devices.values()
        if any(each.recent_kw("supply") != each.recent_kw("demand") for each in devices):
            return True
        has_voltage_moved = self.voltage_pu("supply") != self.voltage_pu("demand")
        return has_voltage_moved or self.load_kva("supply") != self.load_kva("demand")

    def has_turned_from(self, former: Direction | None, *, is_solved: bool) -> bool:
        """Whether the last dispatch, which was for the `former` worst case, calls for one for another."""
        if self.direction == former:
            return False
        return self._differs(self.direction, former) if is_solved else self.direction is not None

    def take_grants(self, cases: dict[Direction, WorstCase], grants: Sequence[Grant]) -> None:
        """Note what is granted for these cases: to the bus, and at the root to each feeder."""
        self._granted = cases
        self._was_moving = self.is_moving and any(each.is_off_plan for each in grants)
        for direction in DIRECTIONS:
            allowances = [each.allowances.of(direction) for each in grants]
            self._allowances[direction] = Allowance(
                level=min(each.level for each in allowances),
                spare_kw=min(each.spare_kw for each in allowances),
                is_tight=any(each.is_tight for each in allowances),
                falls_short=any(each.falls_short for each in allowances),
            )

    def choose_direction(self, prices: Sequence[ShadowPrice], *, binds: bool) -> None:
        """After a dispatch, turn to the worst case that is tight. If both are, stay, or it would never end.

        A limit that `binds` in the solve, and may have one of these shadow prices at this bus, need not be
        tight in the envelope, which has cut for another or has newer readings.
        """
        allowances = self._allowances
        if not allowances:
            return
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
        errors_kw = sum(each.kw.measured.error for each in (self._load, *self._unheard.values()))
        errors_kw += sum(each.measured.error for each in devices)
        notable_kw = self._notable_kw + self._doubt_kva + 5 * errors_kw
        notable_pu = NOTABLE_PU + self._doubt_pu + 5 * self._voltage.error
        for direction, granted in self._granted.items():
            allowance = self._allowances[direction]
            case = self.worst_case(direction, levels)
            grown_kva = SIGNS[direction] * (case.injection_kva - granted.injection_kva)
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
        found = [HeldBack("load", "", self.load_kva("supply").real, self.load_kva("demand").real)]
        for name, device in self._devices.items():
            reading = device.reading
            if (span := device.recent.covered) and reading.online and not reading.forming:
                drawn = Span(low=-span.high, high=-span.low)
                found.append(HeldBack("device", name, *(drawn if reading.role == "load" else span)))
        found = [each for each in found if each.high - each.low > self._notable_kw]
        if self.voltage_pu("supply") - self.voltage_pu("demand") > NOTABLE_PU:
            found.append(HeldBack("voltage", "", self.voltage_pu("demand"), self.voltage_pu("supply")))
        return found

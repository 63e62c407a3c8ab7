"""A bus's two worst cases, from what it has lately done, and the choice of the one that solves optimise."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from evengrid_agents.laws.newton.ceiling import PowerLevels
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.measurement import MeasurementFilter
from evengrid_agents.laws.newton.recent_range import HOLD_S, LONGEST_GAP_S, RecentReading
from evengrid_broker.protocol.envelope import DIRECTIONS, OPPOSITES, SIGNS, Allowance, Direction, Grant
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_broker.protocol.telemetry import HeldBack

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
    def __init__(self, kva: complex) -> None:
        self.kw = RecentReading(kva.real)
        self.kvar = RecentReading(kva.imag)

    def read(self, clock_s: float, kva: complex, *, doubt_kva: float) -> None:
        self.kw.read(clock_s, kva.real, doubt=doubt_kva)
        self.kvar.read(clock_s, kva.imag, doubt=doubt_kva)

    def extreme_kva(self, sign: float) -> complex:
        return complex(self.kw.extreme(sign), self.kvar.extreme(sign))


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
        self._granted: dict[Direction, WorstCase] = {}
        self._allowances: dict[Direction, Allowance] = {}
        self._barred_until_s = dict.fromkeys(DIRECTIONS, 0.0)
        self._bar_s = HOLD_S

    def inherit(self, former: "WorstCasePlan") -> None:
        """Keep what an earlier law of this bus has learned, as it may be why the bus went dark."""
        self._load = former._load
        self._clock_s = former._clock_s
        for name, device in self._devices.items():
            device.recent = former._devices[name].recent

    def remember(self, now_s: float, meter: Meter, ac: AcReading, *, holds_voltage: bool) -> None:
        if self._read_s is not None:
            self._clock_s += (now_s - self._read_s) * max(meter.speed_up or 1.0, 1.0)
        self._read_s = now_s
        clock_s = self._clock_s
        if ac.gateway:
            powers_kw = [*meter.flows_kw.values(), *(each.p_kw for each in ac.devices.values())]
            self._doubt_kva = LOAD_DOUBT * max(map(abs, powers_kw), default=0.0)
            self._doubt_pu = VOLTAGE_DOUBT_PU + ac.gateway.step_pu
        doubt_kva = self._doubt_kva
        self._load.read(clock_s, complex(meter.load_kw, ac.load_kvar), doubt_kva=doubt_kva)
        for name, each in self._unheard.items():
            each.read(clock_s, complex(meter.flows_kw[name], ac.flows_kvar[name]), doubt_kva=doubt_kva)
        self._held_pu = (self._held_pu or RecentReading(ac.voltage_pu)) if holds_voltage else None
        if self._held_pu:
            self._held_pu.read(clock_s, ac.voltage_pu, doubt=self._doubt_pu)
        for device in self._devices.values():
            device.remember(clock_s)

    def set_unheard(self, names: Sequence[str], meter: Meter, ac: AcReading) -> bool:
        """Name the neighbours that are out of touch. Returns whether that is a change."""
        if self._unheard.keys() == set(names):
            return False
        self._unheard = {
            name: self._unheard.get(name) or _RecentLoad(complex(meter.flows_kw[name], ac.flows_kvar[name]))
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

    def has_turned_from(self, former: Direction | None, *, is_solved: bool) -> bool:
        """Whether the last dispatch, which was for the `former` worst case, calls for one for another."""
        if self.direction == former:
            return False
        return self._differs(self.direction, former) if is_solved else self.direction is not None

    def take_grants(self, cases: dict[Direction, WorstCase], grants: Sequence[Grant]) -> None:
        """Note what is granted for these cases: to the bus, and at the root to each feeder."""
        self._granted = cases
        for direction in DIRECTIONS:
            allowances = [each.allowances.of(direction) for each in grants]
            self._allowances[direction] = Allowance(
                level=min(each.level for each in allowances),
                spare_kw=min(each.spare_kw for each in allowances),
                is_tight=any(each.is_tight for each in allowances),
                falls_short=any(each.falls_short for each in allowances),
            )

    def choose_direction(self, *, binds: bool) -> None:
        """After a dispatch, turn to the worst case that is tight. If both are, stay, or it would never end.

        A limit that `binds` in the solve may not be tight in the envelope, which has cut for another.
        """
        allowances = self._allowances
        direction = self.direction
        if direction and allowances[OPPOSITES[direction]].falls_short:
            # A battery that is set for one worst case makes the other unsafe, so it must follow the present.
            self._barred_until_s[direction] = self._clock_s + self._bar_s
            self._bar_s = min(2 * self._bar_s, LONGEST_GAP_S)
            direction = None
        tight = [name for name, each in allowances.items() if each.is_tight]
        if not tight:
            self._bar_s = HOLD_S
        if direction not in tight and (tight or not binds):
            tight.sort(key=lambda name: allowances[name].level)
            direction = next((name for name in tight if self._clock_s >= self._barred_until_s[name]), None)
        self.direction = direction

    @property
    def has_outgrown_grant(self) -> bool:
        """Whether a worst case has grown beyond the envelope, or has shrunk where that gives room back."""
        devices = self._devices.values()
        if any(each.asks_for_more for each in devices):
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

    @property
    def held_back(self) -> list[HeldBack]:
        """What the bus keeps room for, if room is short."""
        if not (self.direction or any(each.is_tight for each in self._allowances.values())):
            return []
        found = [HeldBack("load", "", self.load_kva("supply").real, self.load_kva("demand").real)]
        for name, device in self._devices.items():
            if device.reading.role != "grid":
                low_kw, high_kw = sorted(device.recent_kw(each) for each in DIRECTIONS)
                is_load = device.reading.role == "load"
                found.append(
                    HeldBack("device", name, *((-high_kw, -low_kw) if is_load else (low_kw, high_kw)))
                )
        found = [each for each in found if each.high - each.low > self._notable_kw]
        if self.voltage_pu("supply") - self.voltage_pu("demand") > NOTABLE_PU:
            found.append(HeldBack("voltage", "", self.voltage_pu("demand"), self.voltage_pu("supply")))
        return found

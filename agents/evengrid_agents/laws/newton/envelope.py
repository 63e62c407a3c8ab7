"""The operating envelope: ceilings under which all devices may rise at once, in one round trip of the tree.

It is worked out for two worst cases, supply and demand, in which every load, the sun and the mains' voltage
are at their extremes of the recent past. In each, one level moves all ceilings together: from the devices'
least, over what they want, to their ratings.

- Inward, a bus adds up what its subtree would do at those three levels. It finds the highest level that its
  line bears, and reports the subtree as capped there, so that what it cannot use is left to others.
- The root caps each feeder for its voltages, and the whole for the mains' limits or the island's reserve.
- Outward, each bus scales the level that it is granted by its own cap.

That is safe but not optimal. A solve optimises the worst case that is tight, and the envelope adds headroom.
"""

import math
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import BusState, OwnBus
from evengrid_agents.laws.newton.ceiling import NOTABLE, PowerLevels
from evengrid_agents.laws.newton.tracked_device import TrackedDevice
from evengrid_broker.protocol.envelope import (
    DIRECTIONS,
    LEAST,
    MOST,
    OPPOSITES,
    SIGNS,
    WANTED,
    Allowance,
    BothWays,
    Direction,
    EnvelopeReport,
    Excursion,
    Grant,
    Reach,
    Survey,
)
from evengrid_grid.newton.line_block import LOWEST_V
from evengrid_grid.newton.problem import Branch
from evengrid_grid.numeric import beside, clamp
from evengrid_grid.state import DeviceSetPoint

HEADROOM_GRANTED = 0.9
"""The share of the spare room that becomes headroom. The rest is for model error and for loads that drift."""
MODEL_ERROR = 0.02
"""A line keeps this share of an excursion free, since it cannot know what other feeders do to its voltage."""
FALL_SPREAD = 1.25
"""A fall of the root's voltage grows outward by up to this factor, as the currents rise."""
SECANT_STEPS = 3
UNBOUNDED = 1e12
"""This stands for room without a limit, since no message can carry infinity."""


def whole_grant(report: EnvelopeReport, *, arrives_in_s: float, has_headroom: bool = True) -> Grant:
    """What the root grants the island, before any limit narrows that."""
    allowance = Allowance(
        MOST if has_headroom else WANTED, spare_kw=UNBOUNDED, is_tight=False, falls_short=False
    )
    return Grant(
        allowances=BothWays(allowance, allowance),
        arrives_in_s=arrives_in_s,
        rises_after_s=arrives_in_s + report.response_s if report.sheds and report.is_moving else 0.0,
        is_off_plan=report.is_off_plan,
        sun_breaks_out=report.sun_breaks_out,
        is_moving=report.is_moving,
    )


def _excursion(more_kva: complex, room_v: float) -> Excursion:
    return Excursion(
        more_kw=clamp(more_kva.real, -UNBOUNDED, UNBOUNDED),
        more_kvar=clamp(more_kva.imag, -UNBOUNDED, UNBOUNDED),
        room_v=clamp(room_v, -UNBOUNDED, UNBOUNDED),
    )


def _more_kva(excursion: Excursion) -> complex:
    return complex(excursion.more_kw, excursion.more_kvar)


def _at(reach: Reach, level: float) -> Excursion:
    if level in (LEAST, WANTED, MOST):
        return (reach.least, reach.wanted, reach.most)[int(level)]
    start = reach.least if level < WANTED else reach.wanted
    end = reach.wanted if level < WANTED else reach.most
    share = level % 1
    return _excursion(
        _more_kva(start) + share * (_more_kva(end) - _more_kva(start)),
        start.room_v + share * (end.room_v - start.room_v),
    )


def _total(reaches: list[Reach]) -> Reach:
    def together(excursions: list[Excursion]) -> Excursion:
        return _excursion(sum(map(_more_kva, excursions), 0j), min(each.room_v for each in excursions))

    return Reach(
        least=together([each.least for each in reaches]),
        wanted=together([each.wanted for each in reaches]),
        most=together([each.most for each in reaches]),
        sheddable_kw=min(sum(each.sheddable_kw for each in reaches), UNBOUNDED),
        forming_kw=clamp(sum(each.forming_kw for each in reaches), -UNBOUNDED, UNBOUNDED),
        forming_now_kw=clamp(sum(each.forming_now_kw for each in reaches), -UNBOUNDED, UNBOUNDED),
    )


class _Cap:
    """The highest level that one limit bears in one direction."""

    def __init__(
        self, reach: Reach, room: Callable[[Excursion], float], *, notable: float, room_per_kw: float
    ) -> None:
        """`room` is what an excursion leaves to the limit, and a kW more at every bus uses `room_per_kw`."""
        self._reach = reach
        self._room = room
        self._room_per_kw = room_per_kw
        wanted = room(reach.wanted)
        self.is_tight = wanted < notable
        self.falls_short = room(reach.least) < -notable
        """True if the limit is violated even at the lowest ceilings."""
        self._level = self._highest_level(wanted, rounding=notable / 100)
        self.capped = replace(
            reach, wanted=_at(reach, min(self._level, WANTED)), most=_at(reach, self._level)
        )

    def _highest_level(self, wanted: float, *, rounding: float) -> float:
        if wanted < -rounding:
            return self._level_leaving(0.0, low=LEAST, high=WANTED)
        kept = min((1 - HEADROOM_GRANTED) * wanted, wanted)
        return self._level_leaving(kept, low=WANTED, high=MOST)

    def _level_leaving(self, room: float, *, low: float, high: float) -> float:
        """The highest level in a range that leaves this much room, by the secant method from its low end."""
        spare = self._room(_at(self._reach, low)) - room
        for _ in range(SECANT_STEPS):
            lack = room - self._room(_at(self._reach, high))
            if lack <= 0:
                break
            high = low + (high - low) * spare / (spare + lack) if spare > 0 else low
        return high

    def cuts_by(self, share: float) -> bool:
        """Whether it holds some device below what it wants, by more than this share."""
        return self._level < WANTED - share and self._reach.least != self._reach.wanted

    def narrowed(self, allowance: Allowance) -> Allowance:
        """The allowance behind this limit, from the one that was granted for `capped`."""
        level = min(allowance.level, WANTED) * min(self._level, WANTED)
        level += max(allowance.level - WANTED, 0.0) * max(self._level - WANTED, 0.0)
        room = max(self._room(_at(self._reach, level)), 0.0)
        return Allowance(
            level=level,
            spare_kw=min(allowance.spare_kw, room / self._room_per_kw if self._room_per_kw else math.inf),
            is_tight=allowance.is_tight or self.is_tight,
            falls_short=allowance.falls_short or self.falls_short,
        )


class _Line:
    """What a subtree's excursions do to the line to its parent."""

    def __init__(self, branch: Branch, state: BusState, survey: Survey, *, limit: float) -> None:
        self._branch = branch
        self._export_kva = state.export_kva
        self._fall_v = FALL_SPREAD * survey.fall_v
        self._v = max(state.voltage_pu**2, LOWEST_V)
        self._impedance = complex(branch.r_pu_per_kva, branch.x_pu_per_kva)
        self._path_impedance = complex(survey.r_pu_per_kva, survey.x_pu_per_kva)
        self._most_kva = abs(state.export_kva) + (limit - state.loading) * branch.capacity_kva * self._v**0.5
        """The apparent power that takes the line to its limit at the state's voltage."""

    def _v_after(self, excursion: Excursion) -> float:
        """The bus's squared voltage, as far as its own subtree moves it."""
        rise_v = 2 * (self._path_impedance * _more_kva(excursion).conjugate()).real - self._fall_v
        lowest_v: float = min(self._v, self._branch.lowest_pu**2)
        return max(self._v + rise_v, lowest_v)

    def room_kw(self, excursion: Excursion, sign: float) -> float:
        export_kva = self._export_kva + _more_kva(excursion)
        v = min(self._v_after(excursion), max(self._v, self._branch.highest_pu**2))
        most_kva = max(self._most_kva, 0.0) * math.sqrt(v / self._v)
        most_kw: float = beside(most_kva, export_kva.imag)
        return most_kw - sign * export_kva.real - MODEL_ERROR * abs(excursion.more_kw)

    def at_parent(self, excursion: Excursion, sign: float) -> Excursion:
        """The excursion at the line's other end, by the branch-flow equations."""
        more_kva = _more_kva(excursion)
        impedance = self._impedance
        if sign > 0:
            # Losses ease a surplus. Counting only their tangent keeps the chord between two levels safe.
            more_l = 2 * (self._export_kva * more_kva.conjugate()).real / self._v
        else:
            more_l = abs(self._export_kva + more_kva) ** 2 / self._v_after(excursion)
            more_l -= abs(self._export_kva) ** 2 / self._v
        rise_v = 2 * (impedance * more_kva.conjugate()).real - abs(impedance) ** 2 * more_l
        room_v = self._branch.turns * (excursion.room_v - sign * rise_v)
        return _excursion(more_kva - impedance * more_l, room_v)


class BusEnvelope:
    """One bus's part in one survey: its report, and then the ceilings that the grant gives its devices."""

    def __init__(
        self,
        bus: OwnBus,
        state: BusState,
        survey: Survey,
        began_s: float,
        *,
        planned: Mapping[str, DeviceSetPoint],
        children: Mapping[str, EnvelopeReport],
    ) -> None:
        """All changes count from `state`, which is either metered or the outcome of a solve."""
        self.began_s = began_s
        self._bus = bus
        self._state = state
        self._children = children
        self._buses = min(1 + sum(each.buses for each in children.values()), 2**31)
        self._levels = {name: each.power_levels(planned[name]) for name, each in bus.devices.items()}
        self._worst_cases = {each: bus.plan.worst_case(each, self._levels.values()) for each in DIRECTIONS}
        if not state.is_solved:
            self._levels = {
                name: each.power_levels(planned[name], has_arrived=False)
                for name, each in bus.devices.items()
            }
        self._caps: dict[Direction, _Cap] = {}
        self._feeder_caps: dict[str, dict[Direction, _Cap]] = {name: {} for name in children}
        rise_v_per_kw = max((each.rise_v_per_kw for each in children.values()), default=0.0)
        if bus.uplink:
            branch = bus.branch(state, is_controllable=True)
            line = _Line(branch, state, survey, limit=bus.uplink.tolerated_loading(state))
            reaches = {each: self._through_line(each, line, branch) for each in DIRECTIONS}
            rise_v_per_kw += 2 * branch.r_pu_per_kva * self._buses
        else:
            reaches = {each: self._at_root(each) for each in DIRECTIONS}
        caps = [*self._caps.values(), *(each for one in self._feeder_caps.values() for each in one.values())]
        cuts = any(each.cuts_by(0.0) for each in caps)
        is_off_plan = bus.plan.is_off_plan or any(each.cuts_by(NOTABLE) for each in caps)
        roofs: list[EnvelopeReport | TrackedDevice] = [*children.values(), *bus.devices.values()]
        parts: list[EnvelopeReport | PowerLevels] = [*children.values(), *self._levels.values()]
        limits: list[EnvelopeReport | _Cap] = [*children.values(), *caps]
        self.report = EnvelopeReport(
            reach=BothWays(**reaches),
            buses=self._buses,
            rise_v_per_kw=min(rise_v_per_kw, UNBOUNDED),
            response_s=max((each.response_s for each in parts), default=0.0),
            sheds=cuts or any(each.sheds for each in parts),
            is_tight=any(each.is_tight for each in limits),
            falls_short=any(each.falls_short for each in limits),
            sun_breaks_out=any(each.sun_breaks_out for each in roofs),
            is_moving=bus.plan.is_moving or any(each.is_moving for each in children.values()),
            is_off_plan=is_off_plan or any(each.is_off_plan for each in children.values()),
        )

    def _own_reach(self, direction: Direction) -> Reach:
        bus = self._bus
        state = self._state
        sign = SIGNS[direction]
        room_v = UNBOUNDED
        if bus.uplink:
            room_v = sign * (bus.tolerated_pu(state, sign) ** 2 - state.voltage_pu**2)

        def excursion(level: float) -> Excursion:
            more_kva = state.load_kva - bus.plan.load_kva(direction)
            for name, each in self._levels.items():
                more_kva += each.more_kva(direction, level, start_kva=state.powers_kva[name])
            return _excursion(more_kva, room_v)

        return Reach(
            least=excursion(LEAST),
            wanted=excursion(WANTED),
            most=excursion(MOST),
            sheddable_kw=sum(each.sheddable_kw(direction) for each in bus.devices.values()),
            forming_kw=bus.forming_room_kw(state, sign),
            forming_now_kw=bus.forming_room_kw(bus.state(), sign),
        )

    def _through_line(self, direction: Direction, line: _Line, branch: Branch) -> Reach:
        assert self._bus.uplink
        sign = SIGNS[direction]
        below = [each.reach.of(direction) for each in self._children.values()]
        cap = self._caps[direction] = _Cap(
            _total([self._own_reach(direction), *below]),
            lambda excursion: line.room_kw(excursion, sign),
            notable=self._bus.uplink.loading.tolerances.notable * branch.capacity_kva,
            room_per_kw=self._buses,
        )
        return replace(
            cap.capped,
            least=line.at_parent(cap.capped.least, sign),
            wanted=line.at_parent(cap.capped.wanted, sign),
            most=line.at_parent(cap.capped.most, sign),
        )

    def _at_root(self, direction: Direction) -> Reach:
        bus = self._bus
        sign = SIGNS[direction]
        shift_v = sign * (self._worst_cases[direction].voltage_pu ** 2 - self._state.voltage_pu**2)
        for name, report in self._children.items():
            self._feeder_caps[name][direction] = _Cap(
                report.reach.of(direction),
                lambda excursion: excursion.room_v - shift_v,
                notable=2 * bus.voltage.tolerances.notable,
                room_per_kw=report.rise_v_per_kw,
            )
        feeders = [each[direction].capped for each in self._feeder_caps.values()]
        reach = _total([self._own_reach(direction), *feeders])
        room_kw = bus.mains_room_kw(self._state, sign) if bus.mains else reach.forming_kw
        cap = self._caps[direction] = _Cap(
            reach,
            lambda excursion: room_kw - sign * excursion.more_kw,
            notable=bus.notable_kw,
            room_per_kw=self._buses,
        )
        return cap.capped

    def _most_cut(self, direction: Direction) -> float:
        """The share of the power in one direction whose sudden loss the forming devices can balance."""
        reach = self.report.reach
        room_kw = HEADROOM_GRANTED * reach.of(OPPOSITES[direction]).forming_now_kw
        sheddable_kw = reach.of(direction).sheddable_kw
        return clamp(room_kw / sheddable_kw, 0.0, 1.0) if sheddable_kw > 0 else 1.0

    def take(self, now_s: float, grant: Grant) -> dict[str, Grant]:
        """Set the devices' ceilings, and return the grant for each child."""
        if not (self._bus.uplink or self._bus.mains):
            grant = replace(grant, most_cut=BothWays(*map(self._most_cut, DIRECTIONS)))
        own = _narrowed(grant, self._caps)
        passed_on = {name: _narrowed(own, caps) if caps else own for name, caps in self._feeder_caps.items()}
        for name, each in self._levels.items():
            device = self._bus.devices[name]
            within_kw = None
            if own.most_cut and each.direction:
                most_cut = own.most_cut.of(each.direction)
                within_kw = device.staged_kw(most_cut=most_cut, is_dispatch=self._state.is_solved)
            device.ceiling.take(now_s, each, own, within_kw=within_kw)
            if own.sun_breaks_out:
                device.expect_full_sun()
        # What the root's voltage does counts in every feeder.
        self._bus.plan.take_grants(self._worst_cases, [own, *passed_on.values()])
        return passed_on


def _narrowed(grant: Grant, caps: Mapping[Direction, _Cap]) -> Grant:
    allowances = {each: caps[each].narrowed(grant.allowances.of(each)) for each in DIRECTIONS}
    return replace(grant, allowances=BothWays(**allowances))

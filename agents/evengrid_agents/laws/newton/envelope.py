"""The operating envelope: ceilings under which all devices may rise at once, in one round trip of the tree.

It is worked out for two worst cases, supply and demand, in which every load, the sun and the mains' voltage
are at their extremes of the recent past. In each, one level moves all ceilings together: from the devices'
least, over what they want, to their ratings.

- Inward, a bus adds up what its subtree would do at those three levels. It finds the highest level that its
  line bears, and reports the subtree as capped there, so that what it cannot use is left to others.
- The root caps each feeder for its voltages, and the whole for the mains' limits or the island's reserve.
- Outward, each bus scales the level that it is granted by its own cap.

On an unbalanced site each phase's devices have levels of their own, beside those on all three phases.

That is safe but not optimal. A solve optimises the worst case that is tight, and the envelope adds headroom.
"""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import VOLTAGE_TOLERANCES, BusState, OwnBus
from evengrid_agents.laws.newton.caps import (
    HEADROOM_GRANTED,
    UNBOUNDED,
    VOLTAGE_INFLUENCES,
    Cap,
    Caps,
    Influence,
    Reaches,
    excursion_at,
    excursion_of,
    own_influence,
    total_reach,
)
from evengrid_agents.laws.newton.ceiling import NOTABLE, PowerLevels
from evengrid_agents.laws.newton.envelope_line import EnvelopeLine
from evengrid_agents.laws.newton.envelope_phases import (
    UnbalancedEnvelopeLine,
    behind_winding,
    through_winding,
)
from evengrid_agents.laws.newton.tracked_device import TrackedDevice
from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    DIRECTIONS,
    LEAST,
    MOST,
    OPPOSITES,
    SIGNS,
    WANTED,
    Allowance,
    CeilingGroup,
    EnvelopeReport,
    Grant,
    Reach,
    Survey,
    of_groups,
)
from evengrid_grid.numeric import clamp
from evengrid_grid.state import DeviceSetPoint


def whole_grant(report: EnvelopeReport, *, arrives_in_s: float, has_headroom: bool = True) -> Grant:
    """What the root grants the island, before any limit narrows that."""
    allowance = Allowance(
        MOST if has_headroom else WANTED, spare_kw=UNBOUNDED, is_tight=False, falls_short=False
    )
    return Grant(
        allowances=(allowance,) * len(report.reaches),
        arrives_in_s=arrives_in_s,
        rises_after_s=arrives_in_s + report.response_s if report.sheds and report.is_moving else 0.0,
        is_off_plan=report.is_off_plan,
        sun_breaks_out=report.sun_breaks_out,
        is_moving=report.is_moving,
    )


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
        zero_path: complex,
    ) -> None:
        """All changes count from `state`, which is either metered or the outcome of a solve."""
        self.began_s = began_s
        self._bus = bus
        self._state = state
        self._below = {
            name: dict(zip(bus.groups, each.reaches, strict=True)) for name, each in children.items()
        }
        self._buses = min(1 + sum(each.buses for each in children.values()), 2**31)
        self._levels = {name: each.power_levels(planned[name]) for name, each in bus.devices.items()}
        self._worst_cases = {each: bus.plan.worst_case(each, self._levels.values()) for each in DIRECTIONS}
        if not state.is_solved:
            for name, each in self._levels.items():
                each.include(bus.devices[name].estimated.p_kw)
        self._feeder_caps: dict[str, Caps] = {}
        self._mixes_phases = False
        own = self._own_reaches()
        rise_v_per_kw = max((each.rise_v_per_kw for each in children.values()), default=0.0)
        if bus.uplink:
            line = self._line(survey, zero_path=zero_path)
            self._caps = line.caps(_together([own, *self._below.values()]), buses=self._buses)
            reaches = self._through_winding(line.at_parent(self._caps.capped), survey)
            rise_v_per_kw += line.rise_v_per_kw * self._buses
        else:
            self._feeder_caps = {name: self._voltage_caps(name, each) for name, each in children.items()}
            self._caps = self._root_caps(
                _together([own, *(each.capped for each in self._feeder_caps.values())])
            )
            reaches = self._caps.capped
        caps = [self._caps, *self._feeder_caps.values()]
        cuts = any(each.cuts_by(0.0) for each in caps)
        is_off_plan = bus.plan.is_off_plan or any(each.cuts_by(NOTABLE) for each in caps)
        roofs: list[EnvelopeReport | TrackedDevice] = [*children.values(), *bus.devices.values()]
        parts: list[EnvelopeReport | PowerLevels] = [*children.values(), *self._levels.values()]
        limits: list[EnvelopeReport | Caps] = [*children.values(), *caps]
        self.report = EnvelopeReport(
            reaches=tuple(reaches.values()),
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

    def _own_reaches(self) -> Reaches:
        bus = self._bus
        loads_kva = {each: bus.plan.loads_kva(each) for each in DIRECTIONS}
        return {each: self._own_reach(each, loads_kva[each.direction][each.wiring]) for each in bus.groups}

    def _own_reach(self, group: CeilingGroup, load_kva: complex) -> Reach:
        bus = self._bus
        state = self._state
        direction, wiring = group
        sign = SIGNS[direction]
        room_v = bus.room_v(state, group) if bus.uplink else UNBOUNDED
        more_kva = dict.fromkeys((LEAST, WANTED, MOST), state.loads_kva[wiring] - load_kva)
        sheddable_kw = 0.0
        for name, each in self._levels.items():
            if wiring in each.wirings:
                parts = len(each.wirings)
                sheddable_kw += bus.devices[name].sheddable_kw(direction) / parts
                for level in more_kva:
                    more_kva[level] += (
                        each.more_kva(direction, level, start_kva=state.powers_kva[name]) / parts
                    )
        return Reach(
            least=excursion_of(more_kva[LEAST], room_v),
            wanted=excursion_of(more_kva[WANTED], room_v),
            most=excursion_of(more_kva[MOST], room_v),
            sheddable_kw=sheddable_kw,
            forming_kw=bus.forming_room_kw(state, sign, wiring),
            forming_now_kw=bus.forming_room_kw(bus.state(), sign, wiring) if bus.forms else 0.0,
        )

    def _line(self, survey: Survey, *, zero_path: complex) -> EnvelopeLine:
        bus = self._bus
        assert bus.uplink
        branch = bus.branch(self._state, is_controllable=True)
        if bus.site.is_unbalanced:
            return UnbalancedEnvelopeLine(bus.uplink, branch, self._state, survey, zero_path=zero_path)
        return EnvelopeLine(bus.uplink, branch, self._state, survey)

    def _through_winding(self, reaches: Reaches, survey: Survey) -> Reaches:
        uplink = self._bus.uplink
        assert uplink
        # The root's voltage is the same on every phase, so there each phase keeps a level of its own.
        is_at_root = survey.r_pu_per_kva == uplink.impedance_pu_per_kva.real
        self._mixes_phases = bool(uplink.mixing) and not is_at_root
        return through_winding(reaches, uplink.mixing) if self._mixes_phases else reaches

    def _voltage_caps(self, feeder: str, report: EnvelopeReport) -> Caps:
        bus = self._bus
        reaches = self._below[feeder]

        def cap(group: CeilingGroup) -> Cap:
            worst_pu = self._worst_cases[group.direction].voltage_pu
            shift_v = SIGNS[group.direction] * (worst_pu**2 - self._state.mean_voltage_pu**2)
            return Cap(
                VOLTAGE_INFLUENCES[group],
                lambda level: excursion_at(reaches[group], level).room_v - shift_v,
                notable=2 * VOLTAGE_TOLERANCES.notable,
                room_per_kw=report.rise_v_per_kw,
            )

        return Caps(reaches, map(cap, bus.phase_groups))

    def _root_caps(self, reaches: Reaches) -> Caps:
        """The caps for the mains' limits, or for an island's reserve in all and on each phase."""
        bus = self._bus

        def cap(influence: Influence, shares: Sequence[float], *, room_kw: float) -> Cap:
            sign = SIGNS[influence.cut[0].direction]
            parts = [(reaches[group], share) for group, share in zip(influence.cut, shares, strict=True)]
            return Cap(
                influence,
                lambda level: (
                    room_kw - sign * sum([share * excursion_at(each, level).more_kw for each, share in parts])
                ),
                notable=bus.notable_kw,
                room_per_kw=self._buses * sum(shares),
            )

        caps = []
        for group, reach in reaches.items():
            if group.wiring == ALL_PHASES:
                alike = tuple(each for each in reaches if each.direction == group.direction)
                sign = SIGNS[group.direction]
                room_kw = bus.mains_room_kw(self._state, sign) if bus.mains else reach.forming_kw
                caps.append(cap(Influence(alike), [1.0] * len(alike), room_kw=room_kw))
            elif not bus.mains:
                caps.append(cap(Influence(own_influence(group).cut), [1.0, 1 / 3], room_kw=reach.forming_kw))
        return Caps(reaches, caps)

    def _most_cut(self, group: CeilingGroup) -> float:
        """The share of a group's power whose sudden loss the forming devices can balance."""
        reaches = self._caps.capped
        alike = {each.wiring: reach for each, reach in reaches.items() if each.direction == group.direction}
        sheddable_kw = {ALL_PHASES: sum(each.sheddable_kw for each in alike.values())}
        for wiring in alike.keys() - {ALL_PHASES} if group.wiring == ALL_PHASES else {group.wiring}:
            sheddable_kw[wiring] = alike[wiring].sheddable_kw + alike[ALL_PHASES].sheddable_kw / 3
        shares = [
            HEADROOM_GRANTED * reaches[CeilingGroup(OPPOSITES[group.direction], wiring)].forming_now_kw / kw
            for wiring, kw in sheddable_kw.items()
            if kw > 0
        ]
        return clamp(min(shares, default=1.0), 0.0, 1.0)

    def take(self, now_s: float, grant: Grant) -> dict[str, Grant]:
        """Set the devices' ceilings, and return the grant for each child."""
        bus = self._bus
        if not (bus.uplink or bus.mains):
            grant = replace(grant, most_cut=tuple(map(self._most_cut, bus.groups)))
        if self._mixes_phases:
            grant = replace(grant, allowances=behind_winding(grant.allowances))
        own = _narrowed(grant, self._caps)
        passed_on = dict.fromkeys(self._below, own)
        passed_on |= {name: _narrowed(own, caps) for name, caps in self._feeder_caps.items()}
        for name, each in self._levels.items():
            device = bus.devices[name]
            within_kw = None
            if own.most_cut and each.direction:
                most_cut = min(of_groups(own.most_cut, each.direction, each.wirings))
                within_kw = device.staged_kw(most_cut=most_cut, is_dispatch=self._state.is_solved)
            device.ceiling.take(now_s, each, own, within_kw=within_kw)
            if own.sun_breaks_out:
                device.expect_full_sun()
        # What the root's voltage does counts in every feeder.
        bus.plan.take_grants(self._worst_cases, [own, *passed_on.values()])
        return passed_on


def _together(parts: Sequence[Reaches]) -> Reaches:
    return {group: total_reach([each[group] for each in parts]) for group in parts[0]}


def _narrowed(grant: Grant, caps: Caps) -> Grant:
    return replace(grant, allowances=tuple(caps.narrowed(grant.allowances)))

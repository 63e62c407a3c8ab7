"""All that the law knows of its own bus: the voltage, the line to its parent, and the devices."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.newton.device import ControlledDevice
from evengrid_agents.laws.newton.measurement import LimitMonitor, MeasurementFilter, Tolerances
from evengrid_agents.laws.newton.queued_load import QueuedLoad
from evengrid_agents.laws.newton.uplink import BEYOND_WINDING, NEUTRAL, UNBALANCE, Uplink
from evengrid_agents.laws.newton.worst_case import WorstCasePlan, metered_pu
from evengrid_broker.protocol.envelope import (
    ALL_PHASES,
    BALANCED_GROUPS,
    GROUPS,
    PHASE_GROUPS,
    SIGNS,
    CeilingGroup,
)
from evengrid_broker.protocol.messages import AcReading, Meter
from evengrid_broker.protocol.newton import CONTROLLING, NORMAL
from evengrid_grid.newton.problem import (
    POWER_MARGIN,
    VOLTAGE_MARGIN_PU,
    Branch,
    BusParameters,
    Exchange,
    LineMetering,
    PhaseMetering,
    RootPhases,
    branch_of,
)
from evengrid_grid.numeric import Span, beside
from evengrid_grid.state import FREE

VOLTAGE_TOLERANCES = Tolerances(margin=VOLTAGE_MARGIN_PU, notable=2e-5, severe=0.001, unchecked=1e-4)
POWER_RESOLUTION = 3e-4
"""The resolution of a real power meter as a share of its reading: 16 bits, at the worst scale factor."""
SAMPLES_KEPT = 128
EXACT_WITHIN = 1e-5
EXACT_READINGS = 3
"""Noisy readings may add up by chance, but not this many times in a row."""


@dataclass(slots=True, kw_only=True)
class BusState:
    """The bus at one instant, as metered or as a solve would leave it. A balanced site has one phase."""

    voltages_pu: Sequence[float]
    exports_kva: Sequence[complex] = ()
    """The power that it sends up each phase of the line to its parent."""
    loadings: Sequence[float] = ()
    """That line's loadings, as in `Uplink.loadings`."""
    mains_kw: float = 0.0
    loads_kva: Sequence[complex]
    """By wiring, its own load and all that flows to neighbours that are out of touch."""
    powers_kva: dict[str, complex]
    slack_kva: Sequence[complex] = ()
    """The power on each phase of the slack device, if that is here and the site is unbalanced."""
    is_solved: bool = False

    @property
    def mean_voltage_pu(self) -> float:
        return sum(self.voltages_pu) / len(self.voltages_pu)


class _Sample(NamedTuple):
    until_s: float
    """The time on the meters' clock at which the next sample was taken."""
    state: BusState


class OwnBus:
    """The bus's filtered readings, the monitors of its limits, and its controlled devices."""

    def __init__(self, config: AgentConfig, meter: Meter, ac: AcReading) -> None:
        assert config.site
        self.config = config
        self.site = site = config.site
        self.band_pu = Span(low=site.lowest_pu, high=site.highest_pu)
        self._aim_pu = site.policy.voltage_aim_pu(self.band_pu)
        self.groups = GROUPS if site.is_unbalanced else BALANCED_GROUPS
        self.phase_groups = PHASE_GROUPS if site.is_unbalanced else BALANCED_GROUPS
        """The groups that each have a voltage of their own."""
        filters = [MeasurementFilter(each) for each in metered_pu(ac)]
        tolerances = VOLTAGE_TOLERANCES.without_angles() if site.is_unbalanced else VOLTAGE_TOLERANCES
        self.voltages = [LimitMonitor(each, self._aim_pu, tolerances) for each in filters]
        self.uplink: Uplink | None = None
        self.devices = {
            name: (QueuedLoad if site.devices[name].pauses else ControlledDevice)(
                site.devices[name], each, config
            )
            for name, each in ac.devices.items()
        }
        self.slack: str | None = None
        """The device that holds the island's voltage, if it is at this bus."""
        self.mains: LimitMonitor | None = None
        """The monitor of the mains' power, if the mains is the slack device."""
        self.misses_forming_device = False
        self.plan = WorstCasePlan(self.devices, filters, meter, ac, notable_kw=self.notable_kw)
        self._samples: deque[_Sample] = deque(maxlen=SAMPLES_KEPT)
        self._last_sample: BusState | None = None
        """The state before the readings that have since come out of turn."""
        self._read_s: float | None = None
        self._exact_readings = 0
        self._meter = meter
        self._take_provenance(ac)
        self._find_slack(ac)

    def read(self, now_s: float, meter: Meter, ac: AcReading) -> None:
        is_new = meter is not self._meter
        if is_new:
            self._keep_sample(meter)
            self._meter = meter
            self._take_provenance(ac)
            self._check_balance(meter, ac)
            for voltage, reading_pu in zip(self.voltages, metered_pu(ac), strict=True):
                voltage.measured.read(reading_pu)
            if self.uplink:
                self.uplink.read(meter, ac)
            for name, reading in ac.devices.items():
                device = self.devices[name]
                if reading.phases != device.reading.phases:
                    self._forget_samples()
                device.read(now_s, reading)
            self._find_slack(ac)
        elif now_s >= self.plan.wake_s:
            self.plan.forget(now_s)
        for device in self.devices.values():
            device.estimate(now_s)
        if is_new or self._read_s is None:
            self._read_s = now_s
            self.plan.remember(now_s, meter, ac, holds_voltage=self.slack is not None)

    def _keep_sample(self, meter: Meter) -> None:
        state = self._last_sample or self.state()
        self._last_sample = state if meter.between_samples else None
        if not meter.between_samples:
            self._samples.append(_Sample(meter.t_s, state))

    def meter_time_s(self, now_s: float) -> float | None:
        """The present time on the meters' clock. None for real meters, which do not sample together."""
        meter = self._meter
        if self._read_s is None or (meter.ac and meter.ac.gateway):
            return None
        return round(meter.t_s + now_s - self._read_s, 6)

    def state(self, sampled_s: float | None = None) -> BusState:
        """The latest readings, or those of the last sample that all meters took by `sampled_s`."""
        if sampled_s is not None:
            earlier = next((each.state for each in self._samples if each.until_s > sampled_s), None)
            if state := earlier or self._last_sample:
                return state
        state = BusState(
            voltages_pu=[each.measured.value for each in self.voltages],
            mains_kw=self.mains.measured.value if self.mains else 0.0,
            loads_kva=self.plan.loads_kva(None),
            powers_kva={
                name: complex(each.estimated.p_kw, each.estimated.q_kvar)
                for name, each in self.devices.items()
            },
        )
        if uplink := self.uplink:
            state.exports_kva = uplink.exports_kva
            state.loadings = [each.measured.value for each in uplink.loadings]
        elif self.slack and self.site.is_unbalanced:
            state.slack_kva = self.devices[self.slack].phase_kva
        return state

    def _forget_samples(self) -> None:
        self._samples.clear()
        self._last_sample = None

    def _check_balance(self, meter: Meter, ac: AcReading) -> None:
        """Readings that add up exactly have no noise, so a restless flow must not be averaged as if they had.

        A gateway's add up because it works the load out from the others.
        """
        powers_kw = [*meter.flows_kw.values(), meter.load_kw, *(-each.p_kw for each in ac.devices.values())]
        powers_kw.append(self.site.shunt_kw * ac.voltage_pu**2)
        is_exact = not ac.gateway and abs(sum(powers_kw)) < EXACT_WITHIN * max(map(abs, powers_kw))
        self._exact_readings = self._exact_readings + 1 if is_exact else 0
        filters = [each.measured for each in self.voltages]
        filters += [each for one in self.devices.values() for each in one.filters]
        filters += self.uplink.filters if self.uplink else []
        for each in filters:
            each.is_exact = self._exact_readings >= EXACT_READINGS

    def _take_provenance(self, ac: AcReading) -> None:
        if ac.gateway:
            for voltage in self.voltages:
                voltage.measured.resolution = ac.gateway.step_pu
            for device in self.devices.values():
                device.is_real = True
                device.is_obeyed = ac.gateway.writes

    @property
    def parent(self) -> str | None:
        """The neighbour towards the root. While the bus is cut off, it is the last one that led there."""
        return self.uplink.neighbour if self.uplink else None

    def set_parent(self, parent: str | None) -> None:
        meter = self._meter
        if parent != self.parent:
            self.uplink = Uplink(self.config, parent, meter, meter.ac) if parent and meter.ac else None
            self._forget_samples()

    def apply_guard_band(self, unheard: list[str]) -> None:
        """Keep the voltage where all that is behind the lines to these neighbours is safe at its fallback."""
        meter = self._meter
        fallbacks_kw = self.site.fallback_flows_kw
        if meter.ac and self.plan.set_unheard(unheard, meter, meter.ac, fallbacks_kw=fallbacks_kw):
            self._forget_samples()
        lines = [self.site.lines[name] for name in unheard]
        self.misses_forming_device = any(each.leads_to_former for each in lines)
        limits_pu = Span(
            low=max([self._aim_pu.low, *(each.lowest_pu for each in lines)]),
            high=min([self._aim_pu.high, *(each.highest_pu for each in lines)]),
        )
        for voltage in self.voltages:
            voltage.limits = limits_pu

    def _find_slack(self, ac: AcReading) -> None:
        forming = [name for name, each in ac.devices.items() if each.forming and ac.holds_voltage]
        self.slack = max(forming, key=lambda name: self.site.devices[name].rated_kva, default=None)
        if not self.slack or ac.devices[self.slack].role != "grid":
            self.mains = None
            return
        mains = self.devices[self.slack]
        limits_kw = self.site.policy.mains_aim_kw(Span(low=mains.reading.min_kw, high=mains.reading.max_kw))
        size_kw = self._size_kw
        tolerances = Tolerances(
            margin=POWER_MARGIN * size_kw,
            notable=self.notable_kw,
            severe=0.01 * size_kw,
            unchecked=2 * self.notable_kw,
        )
        self.mains = self.mains or LimitMonitor(mains.measured, limits_kw, tolerances)
        self.mains.limits = limits_kw
        if ac.gateway:
            self.mains.measured.resolution = POWER_RESOLUTION * abs(mains.reading.p_kw)

    @property
    def _size_kw(self) -> float:
        """The order of magnitude of the bus's power: that of its lines, or else of its devices."""
        sizes_kva = [each.size_kva for each in self.devices.values() if each.reading.role != "grid"]
        return sum(self.config.capacities_kw.values()) or max(sizes_kva, default=0.0) or 1.0

    @property
    def notable_kw(self) -> float:
        return 2e-4 * self._size_kw

    @property
    def monitors(self) -> list[LimitMonitor]:
        if self.uplink:
            return self.voltages + self.uplink.loadings
        return [self.mains] if self.mains else []

    def monitored(self, state: BusState) -> dict[LimitMonitor, float]:
        """Each monitor's quantity in this state."""
        quantities = [*state.voltages_pu, *state.loadings] if self.uplink else [state.mains_kw]
        return dict(zip(self.monitors, quantities, strict=False))

    @property
    def alarm(self) -> int:
        is_controlling = self.plan.direction or any(each.planned != FREE for each in self.devices.values())
        return max([CONTROLLING if is_controlling else NORMAL, *(each.alarm for each in self.monitors)])

    def is_stale(self, now_s: float) -> bool:
        """Whether the meter has yet to show the effect of the last dispatch."""
        if any(each.is_stale(now_s) for each in self.devices.values()):
            return True
        return any(each.is_stale for each in self.monitors)

    def room_v(self, state: BusState, group: CeilingGroup) -> float:
        """How far the squared voltage of a group's phase may move in its direction."""
        if group not in self.phase_groups:
            return math.inf
        phase = max(group.wiring - 1, 0)
        sign = SIGNS[group.direction]
        voltage_pu = state.voltages_pu[phase]
        return sign * (
            self.voltages[phase].tolerated(voltage_pu, sign, is_solved=state.is_solved) ** 2 - voltage_pu**2
        )

    def mains_room_kw(self, state: BusState, sign: float) -> float:
        """How much more the site may send to the mains or, for a negative `sign`, take from it."""
        assert self.mains
        return sign * (
            state.mains_kw - self.mains.tolerated(state.mains_kw, -sign, is_solved=state.is_solved)
        )

    @property
    def forms(self) -> bool:
        return any(each.reading.forming for each in self.devices.values())

    def forming_room_kw(self, state: BusState, sign: float, wiring: int) -> float:
        """How much more supply or, for a negative `sign`, demand the bus's forming devices could balance.

        On one phase, that is up to the slack device alone, with that phase's share of its rating.
        """
        room_kw = 0.0
        for name, device in self.devices.items():
            reading = device.estimated
            own = reading.forming and device.constraints(reading, on_mains=False, leads=name == self.slack)
            if own and wiring == ALL_PHASES:
                power_kva = state.powers_kva[name]
                most_kw = min(-own.min_kw if sign > 0 else own.max_kw, beside(own.rated_kva, power_kva.imag))
            elif own and name == self.slack and state.slack_kva:
                power_kva = state.slack_kva[wiring - 1]
                most_kw = beside(own.rated_kva * reading.shares[wiring - 1], power_kva.imag)
            else:
                continue
            its_kw = most_kw + sign * power_kva.real
            room_kw += max(its_kw, 0.0) if state.is_solved else its_kw
        return room_kw

    def exchange(self, state: BusState) -> Exchange:
        phases = self._root_phases(state) if self.site.is_unbalanced else None
        if not self.mains:
            return Exchange(phases=phases)
        limits_kw = self.mains.limits
        return Exchange(
            mains=self.slack,
            metered_kw=state.mains_kw,
            min_kw=limits_kw.low,
            max_kw=limits_kw.high,
            margin_kw=min(self.mains.margin, (limits_kw.high - limits_kw.low) / 4),
            phases=phases,
        )

    def _root_phases(self, state: BusState) -> RootPhases:
        slack = self.devices[self.slack] if self.slack and state.slack_kva else None
        own = slack.constraints(slack.estimated, on_mains=False, leads=True) if slack else None
        if not (slack and own):
            return RootPhases()
        return RootPhases(
            metered_kw=[each.real for each in state.slack_kva],
            metered_kvar=[each.imag for each in state.slack_kva],
            rated_kva=own.rated_kva,
            shares=slack.reading.shares,
        )

    def branch(self, state: BusState, *, is_controllable: bool) -> Branch:
        uplink = self.uplink
        site = self.site
        assert uplink
        data = BusParameters(
            voltage_kv=site.voltage_kv,
            shunt_kw=site.shunt_kw,
            shunt_kvar=site.shunt_kvar,
            rated_a=uplink.rated_a,
            is_controllable=is_controllable,
        )
        export_kva = sum(state.exports_kva)
        flow = LineMetering(
            export_kw=export_kva.real,
            export_kvar=export_kva.imag,
            loading=max(state.loadings),
            voltage_pu=state.mean_voltage_pu,
            phases=_phase_metering(state) if site.is_unbalanced else None,
        )
        margins = [each.margin for each in uplink.loadings]
        branch = branch_of(data, uplink.line, flow, band_pu=self.voltages[0].aim, loading_margin=margins[0])
        if phases := branch.phases:
            for index, (phase, voltage) in enumerate(zip(phases.each, self.voltages, strict=True)):
                phase.lowest_pu, phase.highest_pu = voltage.aim
                # Both sides of a winding share one margin, which is that of the side with less room.
                sides = [index, BEYOND_WINDING + index] if uplink.mixing else [index]
                phase.loading_margin = margins[max(sides, key=state.loadings.__getitem__)]
            phases.neutral_margin = margins[NEUTRAL]
            phases.unbalance_margin = margins[UNBALANCE]
        return branch


def _phase_metering(state: BusState) -> PhaseMetering:
    return PhaseMetering(
        export_kw=[each.real for each in state.exports_kva],
        export_kvar=[each.imag for each in state.exports_kva],
        voltages_pu=state.voltages_pu,
        loadings=state.loadings[:NEUTRAL],
        neutral_loading=state.loadings[NEUTRAL],
        unbalance_loading=state.loadings[UNBALANCE],
        far_loadings=state.loadings[BEYOND_WINDING:] or None,
    )

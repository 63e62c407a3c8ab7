"""One bus's part in the queue of chargers: its report to its parent, and the grants that it hands on.

A bus reports anew only once its last report is answered. So a grant always belongs to claims that its
receiver still knows, however late or often it comes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.queued_load import QueuedLoad
from evengrid_agents.laws.newton.recent_load import on_phases
from evengrid_agents.rounds.election import Election
from evengrid_broker.protocol.messages import Meter, Sweeps
from evengrid_broker.protocol.queue import QueueGrant, QueueReport
from evengrid_grid.charging.claims import MOST_CLAIMS, PERIOD_H, Claim, is_counted_on
from evengrid_grid.charging.forecast import with_shortfalls
from evengrid_grid.charging.queue import LineRound, allot, within_voltage
from evengrid_grid.charging.rooms import VOLTAGE_MARGIN_PU, QueueLine, supply_kw, supply_room
from evengrid_grid.numeric import Span
from evengrid_grid.phases import ByPhase, by_phase, phase_shares

NOTABLE_KW = 5.0
"""A power that has moved by this many times the bus's `notable_kw` on a phase is worth a new round."""
NOTABLE_PU = 5e-4
UNKNOWN_KW = 1e12


class _OwnDemand(NamedTuple):
    """The bus's own figures for a round, by phase."""

    firm_kva: list[complex]
    drawn_kw: list[float]
    voltages_pu: list[float]
    supply_kw: float

    def is_like(self, other: "_OwnDemand", *, notable_kw: float) -> bool:
        powers = zip([*self.firm_kva, *self.drawn_kw], [*other.firm_kva, *other.drawn_kw], strict=True)
        voltages = zip(self.voltages_pu, other.voltages_pu, strict=True)
        return (
            abs(self.supply_kw - other.supply_kw) < notable_kw
            and all(abs(now - then) < notable_kw for now, then in powers)
            and all(abs(now - then) < NOTABLE_PU for now, then in voltages)
        )


class _RoundInputs(NamedTuple):
    parent: str | None
    own: _OwnDemand
    claims: dict[str, Claim]
    children: dict[str, QueueReport]
    supply_kw: float
    """The room at the root, as its last grant had it. It matters only to a subtree with claims."""

    @property
    def firm_kva(self) -> list[complex]:
        below = [list(map(complex, each.firm_kw, each.firm_kvar)) for each in self.children.values()]
        return list(map(sum, zip(self.own.firm_kva, *below, strict=True)))


class BusQueue:
    def __init__(self, bus: OwnBus) -> None:
        self.loads = {name: each for name, each in bus.devices.items() if isinstance(each, QueuedLoad)}
        self.wake_s = math.inf
        self._bus = bus
        self._meter: Meter | None = None
        self._read_s = 0.0
        self._period = -1
        self._own: _OwnDemand | None = None
        self._claims: dict[str, Claim] | None = None
        """None if they must be worked out anew."""
        self._inputs: _RoundInputs | None = None
        self._changed_s = math.inf
        self._passed: LineRound | None = None
        self._report: QueueReport | None = None
        self._reported_s = 0.0
        self._round_trip_s = 0.0
        self._supply_kw = UNKNOWN_KW
        self._answer: QueueGrant | None = None
        self._grants: dict[str, QueueGrant] = {}

    def added_to(self, sweeps: Sweeps, neighbour: str) -> Sweeps:
        if self._inputs and neighbour == self._inputs.parent:
            return replace(sweeps, queue_report=self._report)
        return replace(sweeps, queue_grant=self._grants.get(neighbour))

    def rest(self) -> None:
        """Take no part while the bus is not in touch with the root."""
        self._inputs = self._report = self._answer = None
        self._grants = {}
        self.wake_s = math.inf

    def step(self, now_s: float, meter: Meter, election: Election) -> None:
        parent = election.position.parent
        for load in self.loads.values():
            if load.is_alone:
                load.take_up()
        self._follow_meter(now_s, meter)
        if self._inputs and self._inputs.parent != parent:
            self.rest()
        answer = election.heard[parent].queue_grant if parent else None
        if answer and answer != self._answer:
            self._take_answer(now_s, answer)
        reports = {name: election.heard[name].queue_report for name in election.position.children}
        children = {name: each for name, each in reports.items() if each}
        if len(children) == len(reports) and (self._answer or not self._report):
            self._renew(now_s, parent, children)
        self.wake_s = min([self.wake_s, *(each.rises_s for each in self.loads.values())])

    def _follow_meter(self, now_s: float, meter: Meter) -> None:
        """Take a new reading. All buses begin a period together, by the meters' clock."""
        is_new = meter is not self._meter
        if is_new:
            self._meter = meter
            self._read_s = now_s
            self._claims = None
            own = self._own_demand()
            if not (self._own and own.is_like(self._own, notable_kw=NOTABLE_KW * self._bus.notable_kw)):
                self._own = own
        hours_per_s = (meter.speed_up or 1.0) / 3600
        periods = (meter.t_s + now_s - self._read_s) * hours_per_s / PERIOD_H
        # A late reading may set the clock back a little, which must not begin the last period again.
        if self._period not in (math.floor(periods + 1e-6), math.floor(periods + 0.1)):
            self._period = math.floor(periods + 1e-6)
            self._claims = None
            for load in self.loads.values():
                load.judge((now_s - self._read_s) * hours_per_s)
        due_s = now_s + (self._period + 1 - periods) * PERIOD_H / hours_per_s
        self.wake_s = max(due_s, now_s + self._bus.config.interval_s / 10) if self._claims != {} else math.inf

    def _own_demand(self) -> _OwnDemand:
        bus = self._bus
        loads_kva = on_phases(bus.plan.loads_kva("demand"))
        voltages_pu = [max(each.measured.value, 0.1) for each in bus.voltages] * (3 // len(bus.voltages))
        firm_kva = list(loads_kva) if len(loads_kva) > 1 else [loads_kva[0] / 3] * 3
        drawn_kw = [0.0] * 3
        most_kw = 0.0
        for name, device in bus.devices.items():
            reading = device.estimated
            if name == bus.slack:
                most_kw = supply_kw(device.nameplate, Span(reading.min_kw, reading.max_kw), bus.site.policy)
            if name == bus.slack or not reading.online:
                continue
            p_kw = reading.p_kw if device.is_stuck else device.wish_kw("demand")
            queued_kw = 0.0
            if isinstance(device, QueuedLoad):
                p_kw = -device.disobeyed_kw
                queued_kw = -reading.p_kw - device.disobeyed_kw
            elif is_counted_on(device.nameplate, is_forming=reading.forming) and not device.is_stuck:
                # As in an island, a battery counts for less and less as it nears empty.
                own = device.constraints(reading, on_mains=False, leads=False)
                p_kw = own.max_kw if own else p_kw
            given_kva = complex(p_kw, reading.wish_kvar + device.nameplate.kvar_per_kw * (p_kw - queued_kw))
            for phase, share in enumerate(reading.shares):
                firm_kva[phase] -= share * given_kva
                drawn_kw[phase] += share * queued_kw
        shunt_kva = complex(bus.site.shunt_kw, bus.site.shunt_kvar) / 3
        firm_kva = [each + shunt_kva * pu**2 for each, pu in zip(firm_kva, voltages_pu, strict=True)]
        return _OwnDemand(firm_kva, drawn_kw, voltages_pu, most_kw)

    def _renew(self, now_s: float, parent: str | None, children: dict[str, QueueReport]) -> None:
        """Begin a new round if anything has changed. A bus with children first waits for their news too."""
        assert self._own
        if self._claims is None:
            self._claims = {name: claim for name, each in self.loads.items() if (claim := each.claim)}
        has_claims = self._claims or any(each.claims for each in children.values())
        inputs = _RoundInputs(
            parent, self._own, self._claims, children, self._supply_kw if has_claims else 0.0
        )
        if inputs == self._inputs:
            self._changed_s = math.inf
            return
        self._changed_s = min(self._changed_s, now_s)
        due_s = self._changed_s + self._bus.config.interval_s * bool(children)
        if now_s < due_s - 1e-9:
            self.wake_s = min(self.wake_s, due_s)
            return
        self._changed_s = math.inf
        self._inputs = inputs
        if parent:
            self._send_report(now_s, inputs)
        else:
            self._decide(now_s, inputs)

    def _settles_s(self, children: Mapping[str, QueueReport]) -> float:
        own_s = [
            self._round_trip_s + self._bus.config.interval_s + each.nameplate.response_s
            + (each.nameplate.rated_kw or -each.metered.min_kw) / (each.nameplate.ramp_kw_per_s or math.inf)
            for each in self.loads.values()
        ]  # fmt: skip
        return max([0.0, *own_s, *(each.settles_s for each in children.values())])

    def _send_report(self, now_s: float, inputs: _RoundInputs) -> None:
        bus = self._bus
        uplink = bus.uplink
        assert uplink and self._meter
        line = QueueLine.of(
            uplink.line, voltage_kv=bus.site.voltage_kv, rated_a=uplink.rated_a, limit=bus.config.limit
        )
        own = inputs.own
        below = list(inputs.children.values())
        claims = [*inputs.claims.values(), *(claim for each in below for claim in each.claims)]
        passed = self._passed = LineRound(
            line, claims, inputs.firm_kva, own.voltages_pu, supply_kw=inputs.supply_kw
        )
        drawn_kw = _each_phase(sum, own.drawn_kw, *(each.drawn_kw for each in below))
        lowest_pu = bus.voltages[0].limits.low + VOLTAGE_MARGIN_PU
        spare_pu = [each - lowest_pu for each in own.voltages_pu]
        self._answer = None
        self._reported_s = now_s
        self._report = QueueReport(
            # It must differ from any that an earlier law of this bus has sent.
            serial=max(self._report.serial + 1 if self._report else 0, self._meter.seq % 2**24 * 16),
            claims=passed.sent_claims[:MOST_CLAIMS],
            firm_kw=by_phase([each.real for each in passed.sent_firm_kva]),
            firm_kvar=by_phase([each.imag for each in passed.sent_firm_kva]),
            drawn_kw=by_phase([sum(drawn_kw) / 3] * 3 if line.mixes_phases else drawn_kw),
            drop_pu=_each_phase(sum, line.drops_pu(drawn_kw), *(each.drop_pu for each in below)),
            spare_pu=_each_phase(min, spare_pu, *(each.spare_pu for each in below)),
            settles_s=self._settles_s(inputs.children),
        )

    def _decide(self, now_s: float, inputs: _RoundInputs) -> None:
        """At the root, cut each feeder's claims for its voltage, and all of them for the supply."""
        claims = list(inputs.claims.values())
        for each in inputs.children.values():
            claims += within_voltage(each.claims, _each_phase(sum, each.spare_pu, each.drop_pu))
        bus = self._bus
        slack = bus.site.devices.get(bus.slack or "")
        shares = None if bus.mains else phase_shares((slack.phases or None) if slack else None)
        room = supply_room(inputs.firm_kva, most_kw=inputs.own.supply_kw, island_shares=shares)
        foreseen = with_shortfalls(claims, room)
        short_kwh = [each.need.short_kwh if each.need else 0.0 for each in foreseen]
        whole = QueueGrant(
            serial=0,
            powers_kw=allot(foreseen, room),
            short_kwh=short_kwh,
            rises_after_s=self._settles_s(inputs.children),
            supply_kw=room.total_kw,
        )
        self._hand_out(now_s, whole)

    def _take_answer(self, now_s: float, answer: QueueGrant) -> None:
        report = self._report
        if not (report and self._passed and answer.serial == report.serial):
            return
        if not len(report.claims) == len(answer.powers_kw) == len(answer.short_kwh):
            return
        if not self._answer:
            self._round_trip_s = min(now_s - self._reported_s, self._bus.config.timeout_s)
        self._answer = answer
        unsent = [0.0] * (len(self._passed.sent_claims) - len(report.claims))
        powers_kw = self._passed.checked([*answer.powers_kw, *unsent])
        self._supply_kw = answer.supply_kw
        self._hand_out(now_s, replace(answer, powers_kw=powers_kw, short_kwh=[*answer.short_kwh, *unsent]))

    def _hand_out(self, now_s: float, whole: QueueGrant) -> None:
        assert self._inputs
        for i, (name, claim) in enumerate(self._inputs.claims.items()):
            load = self.loads[name]
            load.take_grant(claim, whole.powers_kw[i], rises_s=now_s + whole.rises_after_s)
            load.short_kwh = whole.short_kwh[i]
        self._claims = None
        first = len(self._inputs.claims)
        self._grants = {}
        for name, report in self._inputs.children.items():
            own = slice(first, first + len(report.claims))
            self._grants[name] = QueueGrant(
                serial=report.serial,
                powers_kw=whole.powers_kw[own],
                short_kwh=whole.short_kwh[own],
                rises_after_s=whole.rises_after_s * bool(report.claims),
                supply_kw=whole.supply_kw,
            )
            first = own.stop


def _each_phase(combine: Callable[[Sequence[float]], float], *triples: Sequence[float]) -> ByPhase:
    return by_phase(list(map(combine, zip(*triples, strict=True))))

"""One bus's agent, without I/O or a clock. The live process and the simulator both drive this.

Hand it readings and messages with `take_meter` and `take_link`, then call `step`; call `step` again
at the wake-up time that it returns. Whatever it sends a neighbour follows from its own data and the
latest messages of its *other* neighbours. On a tree that is exact after one crossing, needs no
leader, and forgets any wrong past.
"""

import math
from dataclasses import dataclass, field

from msgspec import UNSET
from msgspec.structs import replace

from evengrid_agents.actuator import Actuator
from evengrid_agents.config import AgentConfig
from evengrid_agents.estimator import NO_SUMS, ZERO_FLOW, Estimator, NeighbourSums, own_sums
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.laws.vetting import check_finite, vetted, vetted_devices
from evengrid_agents.loops import LoopDetector
from evengrid_agents.neighbour import NEVER, LinkPayload, Neighbour, NeighbourSummary
from evengrid_broker.protocol.messages import Inverter, Link, Meter, SetPoint, Stamp, Sums
from evengrid_broker.protocol.telemetry import ConsensusTerms, NeighbourStatus, Saturation, Status

_EMPTY_PAYLOAD = LinkPayload()
_NO_DECISION = Decision()


@dataclass(slots=True)
class Output:
    """What one step asks of its caller: the messages to send, the lines to log, and when to step again."""

    wake_s: float
    links: list[tuple[str, Link]] = field(default_factory=list)
    setpoint: SetPoint | None = None
    remarks: list[tuple[str, str]] = field(default_factory=list)


class AgentCore:
    def __init__(self, config: AgentConfig, law: type[Law], now_s: float, run: int) -> None:
        """`run` numbers this start. If it is not above the bus's earlier ones, neighbours correct it."""
        self.config = config
        self._law_type = law
        self._run = run
        # The paper's figures show the estimates under any law.
        self._hurries_estimates = law.needs_estimates or not config.site
        self.neighbours = {
            name: Neighbour(name, config, hurries_estimates=self._hurries_estimates)
            for name in config.capacities_kw
        }
        self.estimator = Estimator(config.k_phi, now_s)
        self._actuator = Actuator(config, now_s, fails_safe=law.fails_safe)
        self._loops = LoopDetector(config)
        self._sums = NeighbourSums() if law.needs_sums else None
        self._meter: Meter | None = None
        """The last reading, as the law is to see it: a stuck device has both limits where it stands."""
        self._meter_s = NEVER
        self._dark_since_s = math.inf
        self._wake_s = math.inf
        self._loadings: dict[str, float] = {}
        self._metered = False
        """True while the agent has a fresh meter reading, and its bus is live."""
        # The law and its view are None while the agent has no live meter, or holds still for a loop.
        self.law: Law | None = None
        self._former_law: Law | None = None
        self._view: LocalView | None = None
        self._decision = _NO_DECISION

    def take_meter(self, now_s: float, meter: Meter) -> str | None:
        """Accept a meter reading, or return the reason for dropping it."""
        capacities_kw = self.config.capacities_kw
        last = self._meter
        if not (meter.flows_kw.keys() == meter.closed.keys() == capacities_kw.keys()):
            return "not this bus's lines"
        inverter = meter.inverter
        if inverter and not (self.config.is_supplied and inverter.min_kw <= inverter.max_kw):
            return "not this bus's supplier"
        if not _fits_site(meter, self.config):
            return "not this bus's devices"
        if not _fits_phases(meter, self.config):
            return "not this site's phases"
        if last and meter.run == last.run and meter.seq <= last.seq:
            return "replayed"
        # An earlier run is believed only after a silence: the plant's clock may have been set back.
        if last and meter.run < last.run and now_s < self._meter_s + self.config.timeout_s:
            return "replayed"
        if last and meter.run != last.run:
            self._lose_meter()
        newest = meter.newest_setpoint
        if isinstance(newest, Stamp) and not self._actuator.could_have_sent(newest, self._run):
            self._run = newest.run + 1  # an earlier agent of this bus had a later clock
        self._actuator.read(now_s, meter)
        if inverter and self._actuator.tracking.stuck:
            stands_kw = inverter.setpoint_kw
            meter = replace(meter, inverter=replace(inverter, min_kw=stands_kw, max_kw=stands_kw))
        self._dark_since_s = math.inf if meter.energised else min(self._dark_since_s, now_s)
        self._meter = meter
        self._meter_s = now_s
        self._loadings = {name: flow_kw / capacities_kw[name] for name, flow_kw in meter.flows_kw.items()}
        return None

    def take_link(self, now_s: float, sender: str, link: Link) -> str | None:
        """Accept a neighbour's message, or return the reason for dropping it."""
        if sender not in self.neighbours:
            return "not a neighbour"
        if link.heard > self._run:
            self._run = link.heard + 1
        neighbour = self.neighbours[sender]
        last = neighbour.last
        if not neighbour.hear(now_s, link):
            return "replayed"
        self._loops.hear(now_s, sender, last or link, link)
        return None

    def step(self, now_s: float) -> Output:
        meter = self._meter
        config = self.config
        if now_s > self._wake_s + config.heartbeat_s:
            # Frozen for a while: the neighbours may have moved on, and what has queued up is old.
            self._run += 1
            self._lose_meter()
        self.estimator.advance(now_s)
        if meter and meter.energised and now_s < self._meter_s + config.timeout_s:
            output = self._act(now_s, meter)
        else:
            self._lose_meter()
            output = Output(wake_s=math.inf)
            for name, neighbour in self.neighbours.items():
                neighbour.review(now_s, self._run, closed=not meter or meter.closed[name], metered=False)
                self._send_link(now_s, neighbour, _EMPTY_PAYLOAD, output)
            if meter and now_s < self._meter_s + config.timeout_s:
                devices = self._law_type.while_dark(config, meter, now_s - self._dark_since_s)
                if devices is not None:
                    self._command_devices(now_s, Decision(devices=devices), output)
        self._wake_s = output.wake_s
        return output

    def _command_devices(self, now_s: float, decision: Decision, output: Output) -> None:
        config = self.config
        wanted = vetted_devices(decision, config.bus, config.site.devices if config.site else ())
        output.setpoint = self._actuator.apply_to_devices(
            now_s, wanted, run=self._run, tap_block=decision.tap_block
        )
        output.wake_s = min(output.wake_s, self._actuator.wake_s)

    def _lose_meter(self) -> None:
        self._metered = False
        self._drop_law()

    def _drop_law(self) -> None:
        """Discard the law. The device keeps its last set-point, and a new law will start from there."""
        self._former_law = self.law or self._former_law
        self.law = None
        self._view = None
        self._decision = _NO_DECISION
        self._actuator.release()
        self.estimator.target = self.estimator.phi = 0.0
        self.estimator.via = None

    def _act(self, now_s: float, meter: Meter) -> Output:
        config = self.config
        if not self._metered:
            self._metered = True
            for neighbour in self.neighbours.values():
                neighbour.expect(now_s)
        late_s = min(self._meter_s + config.overdue_s, self._actuator.unanswered_since_s + config.patience_s)
        meter_is_late = now_s >= late_s
        output = Output(wake_s=self._meter_s + config.timeout_s if meter_is_late else late_s)
        summary = NeighbourSummary(supplied=meter.inverter is not None, waiting=meter_is_late)
        for name, neighbour in self.neighbours.items():
            neighbour.review(now_s, self._run, closed=meter.closed[name], metered=True)
            summary.count(neighbour)
        if self._loops.is_busy:
            self._loops.review(now_s, summary.heard)
            output.wake_s = min(output.wake_s, self._loops.wake_s)
        if self._loops.line:
            self._hold_still(now_s, output)
        else:
            self._control(now_s, meter, summary, output)
        return output

    def _hold_still(self, now_s: float, output: Output) -> None:
        """In a loop, send nothing but probes. That also clears the values that were circulating."""
        self._drop_law()
        for name, neighbour in self.neighbours.items():
            payload = LinkPayload(waiting=True, probe=self._loops.probes.get(name))
            self._send_link(now_s, neighbour, payload, output)

    def _control(self, now_s: float, meter: Meter, summary: NeighbourSummary, output: Output) -> None:
        config = self.config
        if self.law is None:
            self.law = self._law_type(config)
            if self._former_law:
                self.law.inherit(self._former_law)
                self._former_law = None
        sums = self._sums
        if sums:
            sums.take(summary.heard, is_relay=summary.supplied > 1)
            summary.waiting += len(sums.missing)
        self.estimator.set_target(self._loadings, summary.heard)
        view = self._view = self._local_view(now_s, meter, summary)
        decision = vetted(self.law.decide(view), config.bus)
        if decision.devices is not None:
            self._command_devices(now_s, decision, output)
        elif inverter := meter.inverter:
            check_finite(decision, config.bus)
            output.setpoint = self._actuator.apply(
                now_s, inverter, decision, run=self._run, hold=view.waiting
            )
            output.wake_s = min(output.wake_s, self._actuator.wake_s)
        self._send_links(view, decision, summary, output)
        if self._hurries_estimates and self.estimator.phi != self.estimator.target:
            output.wake_s = min(output.wake_s, now_s + config.interval_s / 2)
        if decision.wake_s < output.wake_s:
            output.wake_s = min(output.wake_s, max(decision.wake_s, now_s + 1e-3))
        output.remarks = decision.remarks
        self._decision = decision

    def _local_view(self, now_s: float, meter: Meter, summary: NeighbourSummary) -> LocalView:
        if meter.inverter:
            self._actuator.advance(now_s, meter.inverter)
        elif self.config.is_supplied:  # its supplier is off
            self._actuator.release()
        return LocalView(
            now_s=now_s,
            meter=meter,
            heard=summary.heard,
            setpoint_kw=self._actuator.setpoint_kw if meter.inverter else 0.0,
            estimate=self.estimator.phi,
            others=self._sums.total if self._sums else NO_SUMS,
            waiting=summary.waiting > 0,
            cut_off=summary.cut_off > 0,
        )

    def _send_links(
        self, view: LocalView, decision: Decision, summary: NeighbourSummary, output: Output
    ) -> None:
        """Send each neighbour the state of this side of its line, with the indicator beta of equation 3.3."""
        sums = self._sums
        outgoing_sums = {}
        if sums and summary.supplied > 1:
            outgoing_sums = sums.leaving_each_out(self._own_sums(view, decision))
        for name, neighbour in self.neighbours.items():
            link = summary.heard.get(name)
            sweeps = decision.sweeps.get(name)
            if link:
                feeds_this_bus = link.beta and self._loadings[name] < -ZERO_FLOW
                its_waiting = link.waiting + (sums is not None and name in sums.missing)
                payload = LinkPayload(
                    beta=summary.supplied > link.beta,
                    waiting=summary.waiting > its_waiting,
                    cut_off=summary.cut_off > link.cut_off,
                    sweeps=sweeps,
                    phi=view.estimate if feeds_this_bus else 0.0,
                    sums=outgoing_sums.get(name),
                    notes=decision.notes.get(name),
                    probe=self._loops.probes.get(name),
                )
            else:
                payload = LinkPayload(beta=summary.supplied > 0, waiting=True, sweeps=sweeps)
            self._send_link(view.now_s, neighbour, payload, output)

    def _own_sums(self, view: LocalView, decision: Decision) -> Sums:
        inverter = view.meter.inverter
        if not inverter:
            return NO_SUMS
        saturated = decision.saturated
        if saturated is None:
            saturated = _saturation(self._actuator.setpoint_kw, inverter) is not None
        return own_sums(view.estimate, saturated=saturated)

    def _send_link(self, now_s: float, neighbour: Neighbour, payload: LinkPayload, output: Output) -> None:
        link = neighbour.next_message(now_s, self._run, payload)
        if link:
            output.links.append((neighbour.name, link))
        if neighbour.wake_s < output.wake_s:
            output.wake_s = neighbour.wake_s

    @property
    def heard(self) -> dict[str, Link]:
        """The latest message of each neighbour that is in touch. It is empty while no law runs."""
        return self._view.heard if self._view else {}

    @property
    def consensus(self) -> ConsensusTerms | None:
        return self._decision.consensus

    def status_digest(self) -> tuple[object, ...]:
        """A value that is cheap to compute, and changes when a new status is worth publishing."""
        meter = self._view.meter if self._view else None
        setpoint_kw = meter.inverter.setpoint_kw if meter and meter.inverter else None
        voltage_pu = round(meter.ac.voltage_pu, 3) if meter and meter.ac else None
        contacts = [each.contact for each in self.neighbours.values()]
        return round(self.estimator.phi, 4), contacts, setpoint_kw, voltage_pu, self.loop

    @property
    def loop(self) -> str | None:
        """A line of the loop for which the agent holds still, or None."""
        return self._loops.line if self._metered else None

    def status(self, now_s: float) -> Status:
        view = self._view
        meter = self._meter
        inverter = view.meter.inverter if view else None
        stuck = inverter is not None and (self._actuator.tracking.stuck or self._actuator.devices.stuck)
        is_dark = meter is not None and not meter.energised and now_s < self._meter_s + self.config.timeout_s
        unread = meter.ac.gateway.unread_lines if meter and meter.ac and meter.ac.gateway else ()
        return Status(
            online=True,
            ready=view is not None and all(each.contact != "waiting" for each in self.neighbours.values()),
            law=self.config.law,
            estimate=view.estimate if view else None,
            average=view.average if view and inverter and self._sums else None,
            setpoint_kw=self._actuator.setpoint_kw if inverter else None,
            saturation=_saturation(inverter.setpoint_kw, inverter) if inverter and not stuck else None,
            device_setpoint_kw=inverter.setpoint_kw if inverter else None,
            device_stuck=stuck,
            loop=self.loop,
            ac=meter.ac if meter and (view or is_dark) else UNSET,
            why=UNSET if self._decision.why is None else [str(each) for each in self._decision.why],
            alone=self._decision.alone or UNSET,
            estimate_via=self.estimator.via or UNSET,
            consensus=self.consensus or UNSET,
            held_back=self._decision.held_back or UNSET,
            short_kwh=self._decision.short_kwh or UNSET,
            neighbours={
                name: NeighbourStatus(
                    contact=each.contact,
                    capacity_kw=self.config.capacities_kw[name],
                    flow_kw=meter.flows_kw[name] if meter and name not in unread else None,
                    age_s=round(now_s - each.heard_s, 3) if each.last else None,
                    last_heard=each.last,
                )
                for name, each in self.neighbours.items()
            },
        )


def _fits_site(meter: Meter, config: AgentConfig) -> bool:
    ac = meter.ac
    site = config.site
    if not (ac and site):
        return not (ac or site)
    return (
        ac.devices.keys() == site.devices.keys()
        and ac.flows_kvar.keys() == ac.currents_a.keys() == site.ratings_a.keys()
    )


def _fits_phases(meter: Meter, config: AgentConfig) -> bool:
    """Sums would hide an overloaded phase, so an unbalanced site's agent takes no reading without phases."""
    if not (meter.ac and config.site):
        return True
    if not config.site.is_unbalanced:
        return not meter.ac.phases
    return bool(meter.ac.phases and meter.ac.phases.lines.keys() == config.site.lines.keys())


def _saturation(setpoint_kw: float, inverter: Inverter) -> Saturation | None:
    if setpoint_kw >= inverter.max_kw:
        return "max"
    return "min" if setpoint_kw <= inverter.min_kw else None

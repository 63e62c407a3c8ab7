"""One bus's agent, without I/O or a clock. The live process and the simulator both drive this.

Hand it readings and messages with `take_meter` and `take_link`, then call `step`; call `step` again
at the wake-up time that it returns. Whatever it tells a neighbour follows from its own data and the
latest messages of its *other* neighbours. On a tree that is exact after one crossing, needs no
leader, and forgets any wrong past.
"""

import math
from dataclasses import dataclass, field

from evengrid_agents.actuator import Actuator
from evengrid_agents.config import AgentConfig
from evengrid_agents.estimator import NO_SUMS, ZERO_FLOW, Estimator, add_sums, own_sums, sums_leaving_out
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.neighbour import NEVER, Neighbour, Saying
from evengrid_broker.protocol.messages import Link, Meter, SetPoint
from evengrid_broker.protocol.telemetry import NeighbourStatus, Saturation, Status
from evengrid_grid.errors import EvengridError

_SILENCE = Saying()


@dataclass(slots=True)
class Output:
    wake_s: float
    links: list[tuple[str, Link]] = field(default_factory=list)
    setpoint: SetPoint | None = None
    remarks: list[tuple[str, str]] = field(default_factory=list)


class AgentCore:
    def __init__(self, config: AgentConfig, law: type[Law], now_s: float, run: int) -> None:
        """`run` should be higher than in this bus's earlier runs; if not, the neighbours correct it."""
        self.config = config
        self._law_type = law
        self._run = run
        self.neighbours = {name: Neighbour(name, config) for name in config.capacities_kw}
        self.estimator = Estimator(config.k_phi, now_s)
        self._actuator = Actuator(config, now_s)
        self._meter: Meter | None = None
        self._meter_s = NEVER
        self._wake_s = math.inf
        self._loadings: dict[str, float] = {}
        # Both are None while the agent is blind: no fresh meter reading, or a dark bus.
        self._law: Law | None = None
        self._view: LocalView | None = None

    def take_meter(self, now_s: float, meter: Meter) -> str | None:
        """Returns the reason if the reading is dropped."""
        capacities_kw = self.config.capacities_kw
        last = self._meter
        if not (meter.flows_kw.keys() == meter.closed.keys() == capacities_kw.keys()):
            return "not this bus's lines"
        if meter.inverter and not (self.config.supplier and meter.inverter.min_kw <= meter.inverter.max_kw):
            return "not this bus's supplier"
        if last and meter.run == last.run and meter.seq <= last.seq:
            return "replayed"
        # An earlier run is believed only after a silence: the plant's clock may have been set back.
        if last and meter.run < last.run and now_s < self._meter_s + self.config.timeout_s:
            return "replayed"
        if last and meter.run != last.run:
            self._go_blind()
        self._meter = meter
        self._meter_s = now_s
        self._actuator.unanswered_since_s = math.inf
        self._loadings = {name: flow_kw / capacities_kw[name] for name, flow_kw in meter.flows_kw.items()}
        return None

    def take_link(self, now_s: float, sender: str, link: Link) -> str | None:
        """Returns the reason if the message is dropped."""
        if sender not in self.neighbours:
            return "not a neighbour"
        if link.heard > self._run:
            self._run = link.heard + 1
        return None if self.neighbours[sender].hear(now_s, link) else "replayed"

    def step(self, now_s: float) -> Output:
        meter = self._meter
        config = self.config
        if now_s > self._wake_s + config.heartbeat_s:
            # Frozen for a while: the neighbours may have moved on, and what has queued up is old.
            self._run += 1
            self._go_blind()
        self.estimator.advance(now_s)
        if meter and meter.energised and now_s < self._meter_s + config.timeout_s:
            output = self._act(now_s, meter)
        else:
            self._go_blind()
            output = Output(math.inf)
            for name, neighbour in self.neighbours.items():
                neighbour.review(now_s, self._run, not meter or meter.closed[name], sighted=False)
                self._tell(now_s, neighbour, _SILENCE, output)
        self._wake_s = output.wake_s
        return output

    def _go_blind(self) -> None:
        self._law = self._view = None
        self._actuator.release()
        self.estimator.target = self.estimator.phi = 0.0

    def _act(self, now_s: float, meter: Meter) -> Output:
        config = self.config
        actuator = self._actuator
        inverter = meter.inverter
        if (law := self._law) is None:
            law = self._law = self._law_type(config)
            for neighbour in self.neighbours.values():
                neighbour.expect(now_s)
        late_s = min(self._meter_s + config.overdue_s, actuator.unanswered_since_s + config.patience_s)
        # Counts of reasons, so that leaving one neighbour out is a subtraction.
        supplied = int(inverter is not None)
        waiting = int(now_s >= late_s)
        cut_off = 0
        output = Output(self._meter_s + config.timeout_s if waiting else late_s)
        heard = {}
        heard_sums = {}
        others = NO_SUMS
        for name, neighbour in self.neighbours.items():
            neighbour.review(now_s, self._run, meter.closed[name], sighted=True)
            if neighbour.contact == "up" and (link := neighbour.last):
                heard[name] = link
                supplied += link.beta
                waiting += link.waiting + neighbour.overdue
                cut_off += link.cut_off
                if link.beta and law.needs_sums:
                    heard_sums[name] = sums = link.sums or NO_SUMS
                    others = add_sums(others, sums)
                    waiting += sums is NO_SUMS
            elif neighbour.contact != "open":
                waiting += neighbour.contact == "waiting"
                cut_off += neighbour.contact != "waiting"
        self.estimator.aim(self._loadings, heard)
        if inverter:
            actuator.advance(now_s, inverter)
        else:
            actuator.release()
        phi = self.estimator.phi
        setpoint_kw = actuator.setpoint_kw if inverter else 0.0
        view = self._view = LocalView(now_s, meter, heard, setpoint_kw, phi, others, waiting > 0, cut_off > 0)
        decision = law.decide(view)
        own = NO_SUMS
        if inverter:
            self._check(decision)
            output.setpoint = actuator.obey(now_s, self._run, inverter, decision, hold=view.waiting)
            output.wake_s = min(output.wake_s, actuator.wake_s)
            own = own_sums(phi, bool(self.saturation) if decision.saturated is None else decision.saturated)
        told = sums_leaving_out(own, heard_sums)
        for name, neighbour in self.neighbours.items():
            if link := heard.get(name):
                upstream = link.beta and self._loadings[name] < -ZERO_FLOW
                saying = Saying(
                    supplied > link.beta,
                    waiting > link.waiting + (heard_sums.get(name) is NO_SUMS),
                    cut_off > link.cut_off,
                    decision.sweeps.get(name),
                    phi if upstream else 0.0,
                    told[name] if name in told and supplied > 1 else None,
                    decision.notes.get(name),
                )
            else:
                saying = Saying(supplied > 0, True, False, decision.sweeps.get(name))
            self._tell(now_s, neighbour, saying, output)
        if phi != self.estimator.target:
            output.wake_s = min(output.wake_s, now_s + config.interval_s / 2)
        output.wake_s = min(output.wake_s, max(decision.wake_s, now_s + 1e-3))
        output.remarks = decision.remarks
        return output

    def _tell(self, now_s: float, neighbour: Neighbour, saying: Saying, output: Output) -> None:
        if link := neighbour.speak(now_s, self._run, saying):
            output.links.append((neighbour.name, link))
        if neighbour.wake_s < output.wake_s:
            output.wake_s = neighbour.wake_s

    def _check(self, decision: Decision) -> None:
        if math.isnan(decision.rate_kw_per_s + (decision.setpoint_kw or 0.0)) or math.isinf(
            decision.rate_kw_per_s
        ):
            raise EvengridError(
                f"the control law of bus {self.config.bus} decided on a value that is not finite"
            )

    @property
    def saturation(self) -> Saturation | None:
        if not (self._view and (inverter := self._view.meter.inverter)):
            return None
        setpoint_kw = self._actuator.setpoint_kw
        return "max" if setpoint_kw >= inverter.max_kw else "min" if setpoint_kw <= inverter.min_kw else None

    def status(self, now_s: float) -> Status:
        view = self._view
        meter = self._meter
        supplying = view is not None and view.meter.inverter is not None
        return Status(
            online=True,
            ready=view is not None and all(each.contact != "waiting" for each in self.neighbours.values()),
            law=self.config.law,
            estimate=view.estimate if view else None,
            average=view.average if view and supplying and self._law_type.needs_sums else None,
            setpoint_kw=self._actuator.setpoint_kw if supplying else None,
            saturation=self.saturation,
            neighbours={
                name: NeighbourStatus(
                    each.contact,
                    each.capacity_kw,
                    meter.flows_kw[name] if meter else None,
                    round(now_s - each.heard_s, 3) if each.last else None,
                    each.last,
                )
                for name, each in self.neighbours.items()
            },
        )

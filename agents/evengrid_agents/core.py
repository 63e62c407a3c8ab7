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
from evengrid_agents.estimator import ZERO_FLOW, Estimator
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.neighbour import Neighbour
from evengrid_agents.outbox import NEVER, Saying
from evengrid_agents.sums import NO_SUMS, HeardSums, own_sums
from evengrid_agents.survey import Survey
from evengrid_broker.protocol.messages import Link, Meter, SetPoint, Sums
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
        self.law: Law | None = None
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
                neighbour.review(now_s, self._run, closed=not meter or meter.closed[name], sighted=False)
                self._tell(now_s, neighbour, _SILENCE, output)
        self._wake_s = output.wake_s
        return output

    def _go_blind(self) -> None:
        self.law = None
        self._view = None
        self._actuator.release()
        self.estimator.target = self.estimator.phi = 0.0

    def _act(self, now_s: float, meter: Meter) -> Output:
        config = self.config
        if self.law is None:
            self.law = self._law_type(config)
            for neighbour in self.neighbours.values():
                neighbour.expect(now_s)
        late_s = min(self._meter_s + config.overdue_s, self._actuator.unanswered_since_s + config.patience_s)
        meter_is_late = now_s >= late_s
        output = Output(wake_s=self._meter_s + config.timeout_s if meter_is_late else late_s)
        survey = Survey(supplied=meter.inverter is not None, waiting=meter_is_late)
        for name, neighbour in self.neighbours.items():
            neighbour.review(now_s, self._run, closed=meter.closed[name], sighted=True)
            survey.count(neighbour)
        sums = HeardSums(survey.heard) if self.law.needs_sums else None
        if sums:
            survey.waiting += len(sums.missing)
        self.estimator.aim(self._loadings, survey.heard)
        view = self._view = self._look(now_s, meter, survey, sums)
        decision = self.law.decide(view)
        if meter.inverter:
            self._check(decision)
            output.setpoint = self._actuator.obey(
                now_s, meter.inverter, decision, run=self._run, hold=view.waiting
            )
            output.wake_s = min(output.wake_s, self._actuator.wake_s)
        self._tell_all(view, decision, survey, sums, output)
        if self.estimator.phi != self.estimator.target:
            output.wake_s = min(output.wake_s, now_s + config.interval_s / 2)
        output.wake_s = min(output.wake_s, max(decision.wake_s, now_s + 1e-3))
        output.remarks = decision.remarks
        return output

    def _look(self, now_s: float, meter: Meter, survey: Survey, sums: HeardSums | None) -> LocalView:
        if meter.inverter:
            self._actuator.advance(now_s, meter.inverter)
        else:
            self._actuator.release()
        return LocalView(
            now_s=now_s,
            meter=meter,
            heard=survey.heard,
            setpoint_kw=self._actuator.setpoint_kw if meter.inverter else 0.0,
            estimate=self.estimator.phi,
            others=sums.total if sums else NO_SUMS,
            waiting=survey.waiting > 0,
            cut_off=survey.cut_off > 0,
        )

    def _tell_all(
        self, view: LocalView, decision: Decision, survey: Survey, sums: HeardSums | None, output: Output
    ) -> None:
        """Tell each neighbour of this bus and of all the other neighbours."""
        told_sums = {}
        if sums and survey.supplied > 1:
            told_sums = sums.leaving_each_out(self._own_sums(view, decision))
        for name, neighbour in self.neighbours.items():
            link = survey.heard.get(name)
            if link:
                feeds_this_bus = link.beta and self._loadings[name] < -ZERO_FLOW
                its_waiting = link.waiting + (sums is not None and name in sums.missing)
                saying = Saying(
                    beta=survey.supplied > link.beta,
                    waiting=survey.waiting > its_waiting,
                    cut_off=survey.cut_off > link.cut_off,
                    sweeps=decision.sweeps.get(name),
                    phi=view.estimate if feeds_this_bus else 0.0,
                    sums=told_sums.get(name),
                    notes=decision.notes.get(name),
                )
            else:
                saying = Saying(beta=survey.supplied > 0, waiting=True, sweeps=decision.sweeps.get(name))
            self._tell(view.now_s, neighbour, saying, output)

    def _own_sums(self, view: LocalView, decision: Decision) -> Sums:
        if not view.meter.inverter:
            return NO_SUMS
        saturated = self.saturation is not None if decision.saturated is None else decision.saturated
        return own_sums(view.estimate, saturated=saturated)

    def _tell(self, now_s: float, neighbour: Neighbour, saying: Saying, output: Output) -> None:
        link = neighbour.speak(now_s, self._run, saying)
        if link:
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
        inverter = self._view.meter.inverter if self._view else None
        if not inverter:
            return None
        if self._actuator.setpoint_kw >= inverter.max_kw:
            return "max"
        return "min" if self._actuator.setpoint_kw <= inverter.min_kw else None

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
                    contact=each.contact,
                    capacity_kw=self.config.capacities_kw[name],
                    flow_kw=meter.flows_kw[name] if meter else None,
                    age_s=round(now_s - each.heard_s, 3) if each.last else None,
                    last_heard=each.last,
                )
                for name, each in self.neighbours.items()
            },
        )

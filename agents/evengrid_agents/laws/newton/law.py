"""The newton law at one bus. In touch with the root it takes part in solves, and else it acts alone."""

import math

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.laws.newton.arithmetic import NewtonArithmetic
from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.bus_queue import BusQueue
from evengrid_agents.laws.newton.fallback import LocalFallback
from evengrid_agents.laws.newton.reporter import StatusReporter
from evengrid_agents.rounds.election import Election, elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.envelope import Reflex
from evengrid_broker.protocol.messages import Meter
from evengrid_grid.newton.problem import black_start
from evengrid_grid.state import DeviceSetPoint

BLACK_START_EVERY = 3
"""The number of heartbeats between attempts at a black start."""


class NewtonLaw(Law):
    needs_sums = False
    needs_estimates = False
    fails_safe = True

    # These exist from the first reading on.
    bus: OwnBus
    arithmetic: NewtonArithmetic
    rounds: Rounds

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._has_begun = False
        self._former_bus: OwnBus | None = None
        self._reporter = StatusReporter(config.bus)
        self._fallback: LocalFallback | None = None
        self._queue: BusQueue | None = None
        self._uplink = config.site.uplink if config.site else None
        """The neighbour that last led to the root."""
        self._last_kw: dict[str, float] = {}
        """Each device's power when the bus was last in touch with the whole island."""

    def inherit(self, former: Law) -> None:
        if isinstance(former, NewtonLaw):
            self._former_bus = former.bus if former._has_begun else former._former_bus

    @classmethod
    def while_dark(cls, config: AgentConfig, meter: Meter, dark_s: float) -> dict[str, DeviceSetPoint] | None:
        if not (config.site and meter.ac):
            return None
        attempt = int(dark_s / (BLACK_START_EVERY * config.heartbeat_s))
        return {
            name: black_start(config.site.devices[name], each, attempt=attempt)
            for name, each in meter.ac.devices.items()
        }

    def decide(self, view: LocalView) -> Decision:
        meter = view.meter
        if not (self.config.site and meter.ac):
            return Decision()
        if not self._has_begun:
            self._has_begun = True
            self.bus = OwnBus(self.config, meter, meter.ac)
            if self._former_bus:
                self.bus.plan.inherit(self._former_bus.plan)
                self._former_bus = None
            self.arithmetic = NewtonArithmetic(self.bus, self._reporter)
            self.rounds = Rounds(self.config.bus, self.arithmetic)
            self._queue = BusQueue(self.bus) if self.config.site.has_queue else None
        bus = self.bus
        bus.read(view.now_s, meter, meter.ac)
        is_root = bus.slack is not None
        election = elect(self.config.bus, meter.closed, view.heard, anchored=is_root)
        rooted_through = [name for name, each in election.heard.items() if each.rooted]
        is_rooted = is_root or bool(rooted_through)
        if is_rooted:
            self._take_position(view, election)
        self.arithmetic.observe(view.now_s)
        waiting = view.waiting or not is_root
        sweeps = self.rounds.step(view.now_s, election, waiting=waiting, reading=meter.seq)
        self._control_locally(view, is_rooted=is_rooted)
        self._reporter.report_held_back([] if self._fallback else bus.plan.held_back)
        reflex = None if self._fallback else self._actuate(view.now_s, election)
        if is_rooted:
            sweeps = {
                name: replace(
                    each,
                    rooted=is_root or rooted_through != [name],
                    reflex=None if name == election.position.parent else reflex,
                )
                for name, each in sweeps.items()
            }
        setpoints = {name: each.setpoint for name, each in bus.devices.items()}
        if queue := self._queue:
            if is_rooted and not self._fallback:
                queue.step(view.now_s, meter, election)
            else:
                queue.rest()
            sweeps = {name: queue.added_to(each, name) for name, each in sweeps.items()}
            setpoints |= {name: each.command for name, each in queue.loads.items()}
            self._reporter.report_queue(queue.loads)
        wakes_s = (
            [self._fallback.wake_s]
            if self._fallback
            else [each.ceiling.wake_s for each in bus.devices.values()]
        )
        wakes_s.append(queue.wake_s if queue else math.inf)
        is_behind_tap = self._uplink in (meter.ac.tap_ratios or ())
        return Decision(
            devices=setpoints,
            tap_block=self.arithmetic.tap_block if is_behind_tap and not self._fallback else None,
            wake_s=min(self.rounds.wake_s, self.arithmetic.wake_s, bus.plan.wake_s, *wakes_s),
            remarks=self._reporter.take_remarks(),
            sweeps=sweeps,
            why=self._reporter.why,
            held_back=self._reporter.held_back,
            short_kwh=self._reporter.short_kwh,
            alone=self._fallback.state if self._fallback else None,
        )

    def _actuate(self, now_s: float, election: Election) -> Reflex | None:
        """Give the devices their set-points, and return the reflex for the children."""
        parent = election.position.parent
        reflex = self.arithmetic.reflex.relay(election.heard[parent].reflex if parent else None)
        for device in self.bus.devices.values():
            device.actuate(now_s)
        return reflex

    def _take_position(self, view: LocalView, election: Election) -> None:
        bus = self.bus
        self._uplink = election.position.parent
        bus.set_parent(self._uplink)
        bus.apply_guard_band(election.position.boundary)
        if not (view.waiting or self._fallback):
            self._last_kw = {name: each.estimated.p_kw for name, each in bus.devices.items()}

    def _control_locally(self, view: LocalView, *, is_rooted: bool) -> None:
        bus = self.bus
        if is_rooted and not self.arithmetic.must_act_alone:
            self._fallback = None
            return
        if not is_rooted:
            if not (view.cut_off or self._fallback):
                return  # the root is only changing hands
            bus.set_parent(self._uplink if self._uplink and view.meter.closed[self._uplink] else None)
            bus.apply_guard_band([])
        if not self._fallback:
            self._fallback = LocalFallback(bus, view.now_s, self._last_kw, self._reporter.report_condition)
        self._fallback.control(view.now_s)

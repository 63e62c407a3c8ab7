"""The newton law at one bus. In touch with the root it takes part in solves, and else it acts alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_agents.config import AgentConfig
from evengrid_agents.laws.law import Decision, Law, LocalView
from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.bus_solve import BusIterate, NewtonBusSolve
from evengrid_agents.laws.newton.coordinator import NewtonCoordinator
from evengrid_agents.laws.newton.fallback import LocalFallback
from evengrid_agents.rounds.election import Election, TreePosition, elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.messages import Dispatch, Meter, Order, Report
from evengrid_broker.protocol.newton import SEVERE, NewtonDispatch, NewtonOrder
from evengrid_grid.newton.problem import black_start
from evengrid_grid.notes import counted
from evengrid_grid.state import FREE, DeviceSetPoint

SUMMARY_EVERY_S = 5.0
UNSOLVED = "the solve did NOT CONVERGE; every device keeps its set-point until the next"
RETRY_AFTER_HEARTBEATS = 5
BLACK_START_EVERY = 3
"""The number of heartbeats between attempts at a black start."""


class StatusReporter:
    """Explains the law: in the agent's status always, and in its log whenever the reasons change."""

    def __init__(self) -> None:
        self.why: list[str] = []
        self._remarks: list[tuple[str, str]] = []
        self._logged_reasons: object = ([], [])
        self._logged_binds: bool | None = None
        self._summarised_s = -math.inf

    def take_remarks(self) -> list[tuple[str, str]]:
        remarks = self._remarks
        self._remarks = []
        return remarks

    def report_condition(self, event: str, text: str) -> None:
        """Report a condition that takes the place of any dispatch, such as being cut off."""
        self._remarks.append((event, text))
        self.why = [text]
        self._logged_reasons = None
        self._logged_binds = None

    def report_dispatch(
        self,
        now_s: float,
        dispatch: NewtonDispatch,
        solve: NewtonBusSolve,
        coordinator: NewtonCoordinator | None,
    ) -> None:
        if dispatch.verdict == "fallback":
            return
        if dispatch.verdict == "failed":
            if coordinator:
                self.report_condition("unsolved", UNSOLVED)
            return
        if coordinator:
            self._summarise(now_s, dispatch, coordinator)
        remarks = [("beyond_help" if each.is_broken else "binds", str(each)) for each in solve.bindings]
        remarks += [("yields", str(each)) for each in solve.yields]
        self.why = [text for _, text in remarks]
        # Under a moving sun the figures change all day, and the reasons seldom.
        reasons = (
            [(each.limit, each.is_broken) for each in solve.bindings],
            [(each.device, set(each.limits)) for each in solve.yields],
        )
        if reasons != self._logged_reasons:
            self._remarks += remarks or [("unbound", "no limit binds here any more, and no device yields")]
        self._logged_reasons = reasons

    def _summarise(self, now_s: float, dispatch: NewtonDispatch, coordinator: NewtonCoordinator) -> None:
        is_due = coordinator.summary.alarm == SEVERE and now_s >= self._summarised_s + SUMMARY_EVERY_S
        if is_due or dispatch.binds != self._logged_binds:
            self._logged_binds = dispatch.binds
            self._summarised_s = now_s
            outcome = "" if dispatch.binds else ": no limit binds"
            iterations = counted(coordinator.iterations, "iteration")
            self._remarks.append(("solved", f"solved in {iterations}{outcome}"))


class _WarmStart(NamedTuple):
    solve: str
    position: TreePosition
    on_mains: bool
    iterate: BusIterate


class NewtonArithmetic:
    """The law's `Arithmetic` for `Rounds`, with what lasts from one solve to the next."""

    _position: TreePosition

    def __init__(self, bus: OwnBus, reporter: StatusReporter) -> None:
        self.now_s = 0.0
        self.wake_s = math.inf
        self._bus = bus
        self._config = bus.config
        self._reporter = reporter
        self._warm_start: _WarmStart | None = None
        # The rest belongs to the latest solve.
        self._coordinator: NewtonCoordinator | None = None
        self._bus_solve: NewtonBusSolve | None = None
        self._slack: str | None = None
        self._dispatch = NewtonDispatch("failed")
        self._metered_s = -math.inf
        """The time by which every bus has had the dispatch, and every meter has been read since."""

    @property
    def must_act_alone(self) -> bool:
        return self._dispatch.verdict == "fallback"

    def observe(self, now_s: float) -> None:
        self.now_s = now_s
        self.wake_s = math.inf

    def open(self, solve: str) -> Order:
        kept = self._warm_start
        on_mains = self._bus.mains is not None
        scale = kept.iterate.weights.scale if kept else None
        self._coordinator = NewtonCoordinator(self._config, self.now_s, on_mains=on_mains, warm_for=scale)
        first = NewtonOrder(on_mains=on_mains, warm=kept.solve if kept else None)
        return Order(solve=solve, sweep=0, level=0.0, offset_hz=0.0, newton=first)

    def join(self, position: TreePosition) -> None:
        """Note the position. The readings are frozen only in the first answer, which may wait for them."""
        self._position = position
        self._bus_solve = None
        if position.parent:
            self._coordinator = None

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        children = [each.newton for each in reports if each.newton]
        if not order.newton or len(children) < len(reports):
            return None
        if not self._bus_solve:
            if self._bus.parent != self._position.parent or self._waits_for_meter():
                return None
            self._bus_solve = self._new_bus_solve(order.newton)
        own = self._bus_solve.report(children, is_first=order.sweep == 0)
        return Report(solve=order.solve, sweep=order.sweep, newton=own)

    def _waits_for_meter(self) -> bool:
        """Whether the meter has yet to show the last dispatch, which would then be made twice."""
        if not self._has_come(self._metered_s):
            return True
        if self.now_s >= self._metered_s + self._config.overdue_s or not self._bus.is_stale(self.now_s):
            return False
        self.wake_s = min(self.wake_s, self.now_s + self._config.interval_s)
        return True

    def _new_bus_solve(self, first: NewtonOrder) -> NewtonBusSolve:
        bus = self._bus
        position = self._position
        kept = self._warm_start
        is_warm = kept and kept.solve == first.warm and kept.position == position
        is_supplied = any(each.reading.online for each in bus.devices.values())
        self._slack = bus.slack
        return NewtonBusSolve(
            bus,
            on_mains=first.on_mains,
            is_controllable=is_supplied or any(position.peers[name].beta for name in position.children),
            warm=kept.iterate if kept and is_warm and kept.on_mains == first.on_mains else None,
        )

    def next_step(self, report: Report) -> Order | Dispatch:
        assert self._coordinator and report.newton
        instruction = self._coordinator.next_step(self.now_s, report.newton)
        if isinstance(instruction, NewtonDispatch):
            return Dispatch(solve=report.solve, export_kw=0.0, newton=instruction)
        return Order(solve=report.solve, sweep=report.sweep + 1, level=0.0, offset_hz=0.0, newton=instruction)

    def pass_on(self, order: Order) -> dict[str, Order]:
        bus_solve = self._bus_solve
        if bus_solve and order.newton:
            steps = bus_solve.take(self.now_s, order.newton, level=order.level)
            order = replace(order, level=bus_solve.level, newton=replace(order.newton, steps=steps))
        return dict.fromkeys(self._position.children, order)

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        bus_solve = self._bus_solve
        self._dispatch = dispatch.newton or NewtonDispatch("failed")
        self._metered_s = self.now_s + self._dispatch.arrives_in_s + 1.5 * self._config.interval_s
        self._warm_start = None
        if bus_solve:
            prices = bus_solve.finish(self.now_s, self._dispatch)
            dispatch = replace(dispatch, newton=replace(self._dispatch, causes=prices))
            if (kept := bus_solve.kept) and self._dispatch.verdict != "failed":
                self._warm_start = _WarmStart(dispatch.solve, self._position, bus_solve.on_mains, kept)
            self._reporter.report_dispatch(self.now_s, self._dispatch, bus_solve, self._coordinator)
        return dict.fromkeys(self._position.children, dispatch)

    def is_outdated(self, now_s: float) -> bool:
        bus = self._bus
        bus_solve = self._bus_solve
        dispatch = self._dispatch
        if not bus_solve or bus.slack != self._slack:
            return True
        if self.must_act_alone:
            return False
        if dispatch.verdict == "failed":
            return self._has_come(self._metered_s + RETRY_AFTER_HEARTBEATS * self._config.heartbeat_s)
        if not self._has_come(self._metered_s):
            return False
        has_settled = self._has_come(self._metered_s + dispatch.settles_in_s)
        if any([monitor.is_outdated(has_settled=has_settled) for monitor in bus.monitors]):  # noqa: C419 (each updates its state)
            return True
        if has_settled and dispatch.shares:
            return True
        return any(self._has_changed(name, bus_solve, has_settled=has_settled) for name in bus.devices)

    def _has_changed(self, name: str, bus_solve: NewtonBusSolve, *, has_settled: bool) -> bool:
        device = self._bus.devices[name]
        if device.reading.role == "grid" or not (self._dispatch.binds or device.setpoint != FREE):
            return False
        if not (has_settled and self._has_come(device.settled_s)):
            return False
        constraints = device.constraints(on_mains=bus_solve.on_mains, leads=name == self._slack)
        if device.is_held_at_its_wish or device.differs(constraints, bus_solve.constraints[name]):
            return True
        is_balanced = not any(each.limit.kind == "island" for each in bus_solve.bindings)
        return name == self._slack and is_balanced and device.is_off_its_setpoint

    def _has_come(self, at_s: float) -> bool:
        if self.now_s < at_s:
            self.wake_s = min(self.wake_s, at_s)
        return self.now_s >= at_s


class NewtonLaw(Law):
    needs_sums = False
    fails_safe = True

    # These exist from the first reading on.
    bus: OwnBus
    arithmetic: NewtonArithmetic
    rounds: Rounds

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._has_begun = False
        self._reporter = StatusReporter()
        self._fallback: LocalFallback | None = None
        self._uplink = config.site.uplink if config.site else None
        """The neighbour that last led to the root."""
        self._last_kw: dict[str, float] = {}
        """Each device's power when the bus was last in touch with the whole island."""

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
            self.arithmetic = NewtonArithmetic(self.bus, self._reporter)
            self.rounds = Rounds(self.config.bus, self.arithmetic)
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
        if is_rooted:
            sweeps = {
                name: replace(each, rooted=is_root or rooted_through != [name])
                for name, each in sweeps.items()
            }
        fallback_wake_s = self._fallback.wake_s if self._fallback else math.inf
        return Decision(
            devices={name: each.setpoint for name, each in bus.devices.items()},
            wake_s=min(self.rounds.wake_s, self.arithmetic.wake_s, fallback_wake_s),
            remarks=self._reporter.take_remarks(),
            sweeps=sweeps,
            why=self._reporter.why,
            alone=self._fallback.state if self._fallback else None,
        )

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

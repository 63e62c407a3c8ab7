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
from evengrid_agents.laws.newton.fallback import Alone
from evengrid_agents.rounds.election import Election, TreePosition, elect
from evengrid_agents.rounds.rounds import Rounds
from evengrid_broker.protocol.messages import Dispatch, Meter, Order, Report
from evengrid_broker.protocol.newton import GRAVE, NewtonDispatch, NewtonOrder
from evengrid_grid.newton.problem import black_start
from evengrid_grid.notes import counted
from evengrid_grid.state import FREE, DeviceSetPoint

SUMMARY_EVERY_S = 5.0
UNSOLVED = "the solve did NOT CONVERGE; every device keeps its set-point until the next"

Remark = tuple[str, str]


class Teller:
    def __init__(self) -> None:
        self.why: list[str] = []
        self._remarks: list[Remark] = []
        self._told: object = ([], [])
        self._told_binds: bool | None = None
        self._summarised_s = -math.inf

    def take_remarks(self) -> list[Remark]:
        remarks = self._remarks
        self._remarks = []
        return remarks

    def say(self, event: str, text: str) -> None:
        """Something that stands in place of any dispatch."""
        self._remarks.append((event, text))
        self.why = [text]
        self._told = None
        self._told_binds = None

    def of_dispatch(
        self, now_s: float, dispatch: NewtonDispatch, part: NewtonBusSolve, chair: NewtonCoordinator | None
    ) -> None:
        if dispatch.verdict == "fallback":
            return
        if dispatch.verdict == "failed":
            if chair:
                self.say("unsolved", UNSOLVED)
            return
        if chair:
            self._summarise(now_s, dispatch, chair)
        remarks = [("beyond_help" if each.is_broken else "binds", str(each)) for each in part.bindings]
        remarks += [("yields", str(each)) for each in part.yields]
        self.why = [text for _, text in remarks]
        # Under a moving sun the figures change all day, and the reasons seldom.
        reasons = (
            [(each.limit, each.is_broken) for each in part.bindings],
            [(each.device, set(each.limits)) for each in part.yields],
        )
        if reasons != self._told:
            self._remarks += remarks or [("unbound", "no limit binds here any more, and no device yields")]
        self._told = reasons

    def _summarise(self, now_s: float, dispatch: NewtonDispatch, chair: NewtonCoordinator) -> None:
        is_due = chair.stock.alarm == GRAVE and now_s >= self._summarised_s + SUMMARY_EVERY_S
        if is_due or dispatch.binds != self._told_binds:
            self._told_binds = dispatch.binds
            self._summarised_s = now_s
            outcome = "" if dispatch.binds else ": no limit binds"
            self._remarks.append(("solved", f"solved in {counted(chair.iterations, 'iteration')}{outcome}"))


RETRY_AFTER_HEARTBEATS = 5


class _Kept(NamedTuple):
    solve: str
    place: TreePosition
    on_mains: bool
    iterate: BusIterate


class NewtonArithmetic:
    _place: TreePosition

    def __init__(self, bus: OwnBus, teller: Teller) -> None:
        self.now_s = 0.0
        self.wake_s = math.inf
        self._bus = bus
        self._config = bus.config
        self._teller = teller
        self._kept: _Kept | None = None
        # Of the latest solve.
        self._chair: NewtonCoordinator | None = None
        self._part: NewtonBusSolve | None = None
        self._leader: str | None = None
        self._dispatch = NewtonDispatch("failed")
        self._metered_s = -math.inf
        """By then every bus has had the dispatch, and every meter has looked since."""

    @property
    def must_act_alone(self) -> bool:
        return self._dispatch.verdict == "fallback"

    def observe(self, now_s: float) -> None:
        self.now_s = now_s
        self.wake_s = math.inf

    def open(self, solve: str) -> Order:
        kept = self._kept
        on_mains = self._bus.mains is not None
        scale = kept.iterate.weights.scale if kept else None
        self._chair = NewtonCoordinator(self._config, self.now_s, on_mains=on_mains, warm_for=scale)
        first = NewtonOrder(on_mains=on_mains, warm=kept.solve if kept else None)
        return Order(solve=solve, sweep=0, level=0.0, offset_hz=0.0, newton=first)

    def join(self, place: TreePosition) -> None:
        """The readings are frozen in the first answer, which may have to wait for them."""
        self._place = place
        self._part = None
        if place.parent:
            self._chair = None

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        children = [each.newton for each in reports if each.newton]
        if not order.newton or len(children) < len(reports):
            return None
        if not self._part:
            if self._bus.parent != self._place.parent or self._waits_for_meter():
                return None
            self._part = self._new_part(order.newton)
        own = self._part.report(children, is_first=order.sweep == 0)
        return Report(solve=order.solve, sweep=order.sweep, newton=own)

    def _waits_for_meter(self) -> bool:
        """A meter that is behind the others would have the last dispatch made twice."""
        if not self._has_come(self._metered_s):
            return True
        if self.now_s >= self._metered_s + self._config.overdue_s or not self._bus.is_stale(self.now_s):
            return False
        self.wake_s = min(self.wake_s, self.now_s + self._config.interval_s)
        return True

    def _new_part(self, first: NewtonOrder) -> NewtonBusSolve:
        bus = self._bus
        place = self._place
        kept = self._kept
        is_warm = kept and (kept.solve, kept.place, kept.on_mains) == (first.warm, place, first.on_mains)
        is_supplied = any(each.reading.online for each in bus.devices.values())
        self._leader = bus.leader
        return NewtonBusSolve(
            bus,
            on_mains=first.on_mains,
            is_controllable=is_supplied or any(place.peers[name].beta for name in place.children),
            warm=kept.iterate if kept and is_warm else None,
        )

    def rule(self, report: Report) -> Order | Dispatch:
        assert self._chair and report.newton
        ruling = self._chair.rule(self.now_s, report.newton)
        if isinstance(ruling, NewtonDispatch):
            return Dispatch(solve=report.solve, export_kw=0.0, newton=ruling)
        return Order(solve=report.solve, sweep=report.sweep + 1, level=0.0, offset_hz=0.0, newton=ruling)

    def pass_on(self, order: Order) -> dict[str, Order]:
        part = self._part
        if part and order.newton:
            steps = part.take(self.now_s, order.newton, level=order.level)
            order = replace(order, level=part.level, newton=replace(order.newton, steps=steps))
        return dict.fromkeys(self._place.children, order)

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        part = self._part
        self._dispatch = dispatch.newton or NewtonDispatch("failed")
        self._metered_s = self.now_s + self._dispatch.arrives_in_s + 1.5 * self._config.interval_s
        self._kept = None
        if part:
            causes = part.finish(self.now_s, self._dispatch)
            dispatch = replace(dispatch, newton=replace(self._dispatch, causes=causes))
            if part.kept and self._dispatch.verdict != "failed":
                self._kept = _Kept(dispatch.solve, self._place, part.on_mains, part.kept)
            self._teller.of_dispatch(self.now_s, self._dispatch, part, self._chair)
        return dict.fromkeys(self._place.children, dispatch)

    def is_outdated(self, now_s: float) -> bool:
        bus = self._bus
        part = self._part
        dispatch = self._dispatch
        if not part or bus.leader != self._leader:
            return True
        if self.must_act_alone:
            return False
        if dispatch.verdict == "failed":
            return self._has_come(self._metered_s + RETRY_AFTER_HEARTBEATS * self._config.heartbeat_s)
        if not self._has_come(self._metered_s):
            return False
        has_settled = self._has_come(self._metered_s + dispatch.settles_in_s)
        if any([watch.is_outdated(has_settled=has_settled) for watch in bus.watches]):  # noqa: C419 (each must look)
            return True
        if has_settled and dispatch.shares:
            return True
        return any(self._has_changed(name, part, has_settled=has_settled) for name in bus.devices)

    def _has_changed(self, name: str, part: NewtonBusSolve, *, has_settled: bool) -> bool:
        device = self._bus.devices[name]
        if device.reading.kind == "grid" or not (self._dispatch.binds or device.setpoint != FREE):
            return False
        if not (has_settled and self._has_come(device.settled_s)):
            return False
        terms = device.terms(on_mains=part.on_mains, leads=name == self._leader)
        if device.is_held_at_its_wish or device.differs(terms, part.terms[name]):
            return True
        is_balanced = not any(each.limit.kind == "island" for each in part.bindings)
        return name == self._leader and is_balanced and device.is_off_its_setpoint

    def _has_come(self, at_s: float) -> bool:
        if self.now_s < at_s:
            self.wake_s = min(self.wake_s, at_s)
        return self.now_s >= at_s


BLACK_START_EVERY = 3
"""In heartbeats."""


class NewtonLaw(Law):
    needs_sums = False
    fails_safe = True

    # From the first reading on.
    bus: OwnBus
    arithmetic: NewtonArithmetic
    rounds: Rounds

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._has_begun = False
        self._teller = Teller()
        self._alone: Alone | None = None
        self._uplink = config.site.uplink if config.site else None
        """Where the root last was."""
        self._last_kw: dict[str, float] = {}
        """What each device did when all was last in touch."""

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
            self.arithmetic = NewtonArithmetic(self.bus, self._teller)
            self.rounds = Rounds(self.config.bus, self.arithmetic)
        bus = self.bus
        bus.read(view.now_s, meter, meter.ac)
        is_root = bus.leader is not None
        election = elect(self.config.bus, meter.closed, view.heard, anchored=is_root)
        rooted_through = [name for name, each in election.heard.items() if each.rooted]
        if is_root or rooted_through:
            self._take_place(view, election)
        self.arithmetic.observe(view.now_s)
        sweeps = self.rounds.step(
            view.now_s, election, waiting=view.waiting or not is_root, reading=meter.seq
        )
        self._steer_alone(view, is_rooted=bool(is_root or rooted_through))
        if is_root or rooted_through:
            sweeps = {
                name: replace(each, rooted=is_root or rooted_through != [name])
                for name, each in sweeps.items()
            }
        wakes_s = [self.rounds.wake_s, self.arithmetic.wake_s, *([self._alone.wake_s] if self._alone else [])]
        return Decision(
            devices={name: each.setpoint for name, each in bus.devices.items()},
            wake_s=min(wakes_s),
            remarks=self._teller.take_remarks(),
            sweeps=sweeps,
            why=self._teller.why,
            alone=self._alone.state if self._alone else None,
        )

    def _take_place(self, view: LocalView, election: Election) -> None:
        bus = self.bus
        self._uplink = election.place.parent
        bus.hang_from(self._uplink)
        bus.guard(election.place.boundary)
        if not (view.waiting or self._alone):
            self._last_kw = {name: each.believed.p_kw for name, each in bus.devices.items()}

    def _steer_alone(self, view: LocalView, *, is_rooted: bool) -> None:
        bus = self.bus
        if is_rooted and not self.arithmetic.must_act_alone:
            self._alone = None
            return
        if not is_rooted:
            if not (view.cut_off or self._alone):
                return  # the root is only changing hands
            bus.hang_from(self._uplink if self._uplink and view.meter.closed[self._uplink] else None)
            bus.guard([])
        self._alone = self._alone or Alone(bus, view.now_s, self._last_kw, self._teller.say)
        self._alone.steer(view.now_s)

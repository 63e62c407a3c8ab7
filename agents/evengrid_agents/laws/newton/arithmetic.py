"""The newton law's part in the rounds: solve after solve, with the envelope's surveys on their sweeps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.bus_solve import NewtonBusSolve, Outcome
from evengrid_agents.laws.newton.coordinator import NewtonCoordinator
from evengrid_agents.laws.newton.envelope import BusEnvelope
from evengrid_agents.laws.newton.iterate import BusIterate
from evengrid_agents.laws.newton.reflex import ReflexRelay
from evengrid_agents.laws.newton.reporter import StatusReporter
from evengrid_agents.rounds.election import TreePosition
from evengrid_broker.protocol.envelope import Grant, Survey
from evengrid_broker.protocol.messages import Dispatch, Order, Report
from evengrid_broker.protocol.newton import NewtonDispatch, NewtonOrder, NewtonReport
from evengrid_grid.newton.sharing import Impedance
from evengrid_grid.state import FREE, TapBlock

RETRY_AFTER_HEARTBEATS = 5
REFLEX_FROM = 0.25
"""A reflex is worth its roughness if a message takes this share of a meter interval to cross the tree."""
_HARMS: dict[str, TapBlock] = {"highest": "raise", "lowest": "lower"}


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
        self.reflex = ReflexRelay(bus)
        self._envelope: BusEnvelope | None = None
        self._survey: Survey | None = None
        """The latest survey as the children get it, which came at `_surveyed_s`."""
        self._surveyed_s = -math.inf
        self._zero_path = 0j
        """On an unbalanced site, the zero-sequence impedance from the star point to this bus."""
        self._round_trip_s: float | None = None
        """At the root, the time that the latest sweep took."""
        self._has_reflex = False
        self.tap_block: TapBlock | None = None
        """The way in which this bus's voltage would work against the last dispatch's weightiest limit."""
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
        self._watch()

    def open(self, solve: str) -> Order:
        kept = self._warm_start
        on_mains = self._bus.mains is not None
        scale = kept.iterate.weights.scale if kept else None
        self._coordinator = NewtonCoordinator(
            self._config, self.now_s, on_mains=on_mains, warm_for=scale, round_trip_s=self._round_trip_s
        )
        survey = self._new_survey(is_solved=False)
        first = NewtonOrder(on_mains=on_mains, warm=kept.solve if kept else None, survey=survey)
        return Order(solve=solve, sweep=0, level=0.0, offset_hz=0.0, newton=first)

    def _new_survey(self, *, is_solved: bool) -> Survey:
        bus = self._bus
        plan = bus.plan
        start_pu = self._bus_solve.voltage_pu if is_solved and self._bus_solve else plan.voltage_pu(None)
        return Survey(
            sampled_s=bus.meter_time_s(self.now_s),
            is_solved=is_solved,
            fall_v=max(start_pu**2 - plan.voltage_pu("demand") ** 2, 0.0),
        )

    def join(self, order: Order, position: TreePosition) -> dict[str, Order]:
        """Note the position. The readings are frozen only in the first answer, which may wait for them."""
        self._position = position
        self._bus_solve = None
        if position.parent:
            self._coordinator = None
        if order.newton:
            order = replace(order, newton=self._with_own_line(order.newton))
        return dict.fromkeys(position.children, order)

    def _with_own_line(self, order: NewtonOrder) -> NewtonOrder:
        """The order for the children. Its survey counts this bus's line in the path from the root."""
        survey = order.survey
        if not survey:
            return order
        uplink = self._bus.uplink
        impedance = uplink.impedance_pu_per_kva if uplink else 0j
        if uplink and self._bus.site.is_unbalanced:
            above = order.zero_path if order.zero_path and not uplink.line.blocks_neutral else Impedance()
            self._zero_path = complex(above.r, above.x) + uplink.zero_pu_per_kva
            order = replace(order, zero_path=Impedance(self._zero_path.real, self._zero_path.imag))
        self._surveyed_s = self.now_s
        self._survey = replace(
            survey,
            r_pu_per_kva=survey.r_pu_per_kva + impedance.real,
            x_pu_per_kva=survey.x_pu_per_kva + impedance.imag,
        )
        return replace(order, survey=self._survey)

    def answer(self, order: Order, reports: Sequence[Report]) -> Report | None:
        children = [each.newton for each in reports if each.newton]
        if not order.newton or len(children) < len(reports):
            return None
        if not self._bus_solve:
            if self._bus.parent != self._position.parent or self._waits_for_meter():
                return None
            self._bus_solve = self._new_bus_solve(order.newton)
        own = self._bus_solve.report(children, is_first=order.sweep == 0)
        if order.newton.survey and (envelope := self._surveyed(self._bus_solve, own, children)):
            self._envelope = envelope
            own = replace(own, envelope=envelope.report)
        return Report(solve=order.solve, sweep=order.sweep, newton=own)

    def _surveyed(
        self, bus_solve: NewtonBusSolve, own: NewtonReport, children: Sequence[NewtonReport]
    ) -> BusEnvelope | None:
        bus = self._bus
        survey = self._survey
        names = self._position.children
        below = {name: each.envelope for name, each in zip(names, children, strict=True) if each.envelope}
        if not survey or len(below) < len(names) or bus.parent != self._position.parent:
            return None
        if any(len(each.reaches) != len(bus.groups) for each in below.values()):
            return None  # that neighbour's configuration is of another site
        if not survey.is_solved:
            planned = {name: each.planned for name, each in bus.devices.items()}
            outcome: Outcome | None = Outcome(bus.state(survey.sampled_s), planned)
        else:
            outcome = bus_solve.outcome() if own.complement else None
        return outcome and BusEnvelope(
            bus,
            outcome.state,
            survey,
            self._surveyed_s,
            planned=outcome.setpoints,
            children=below,
            zero_path=self._zero_path,
        )

    def _take_grant(self, grant: Grant | None) -> dict[str, Grant]:
        if not (grant and self._envelope and len(grant.allowances) == len(self._bus.groups)):
            return {}
        # In an island, a sudden cut could itself be too much.
        on_mains = self._bus_solve is not None and self._bus_solve.on_mains
        self._has_reflex = on_mains and grant.arrives_in_s >= REFLEX_FROM * self._config.interval_s
        self.reflex.release(self._envelope.began_s)
        return self._envelope.take(self.now_s, grant)

    def _watch(self) -> None:
        """Raise the reflex if need be. A dispatch that is on its way must arrive first."""
        may_cut = self._has_reflex and self.now_s >= self._metered_s
        if may_cut and self._envelope and self._survey:
            path = complex(self._survey.r_pu_per_kva, self._survey.x_pu_per_kva)
            if self.reflex.watch(
                self.now_s, self._envelope.report.reaches, path=path, zero_path=self._zero_path
            ):
                self._reporter.report_reflex(self.reflex.own)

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
            first.survey or Survey(sampled_s=None, is_solved=False, fall_v=0.0),
            on_mains=first.on_mains,
            is_controllable=is_supplied or any(position.peers[name].beta for name in position.children),
            warm=kept.iterate if kept and is_warm and kept.on_mains == first.on_mains else None,
        )

    def next_step(self, report: Report) -> Order | Dispatch:
        coordinator = self._coordinator
        assert coordinator and report.newton
        instruction = coordinator.next_step(self.now_s, report.newton)
        self._round_trip_s = coordinator.round_trip_s
        if isinstance(instruction, NewtonDispatch):
            return Dispatch(solve=report.solve, export_kw=0.0, newton=instruction)
        if coordinator.is_converging or coordinator.is_survey_due(self.now_s - self._surveyed_s):
            instruction = replace(instruction, survey=self._new_survey(is_solved=coordinator.is_converging))
        return Order(solve=report.solve, sweep=report.sweep + 1, level=0.0, offset_hz=0.0, newton=instruction)

    def pass_on(self, order: Order) -> dict[str, Order]:
        bus_solve = self._bus_solve
        if not (bus_solve and order.newton):
            return dict.fromkeys(self._position.children, order)
        grants = self._take_grant(order.newton.grant)
        newton = self._with_own_line(bus_solve.take(order.newton, level=order.level))
        return {
            name: replace(order, level=bus_solve.level, newton=replace(newton, grant=grants.get(name)))
            for name in self._position.children
        }

    def finish(self, dispatch: Dispatch) -> dict[str, Dispatch]:
        bus_solve = self._bus_solve
        own = self._dispatch = dispatch.newton or NewtonDispatch("failed")
        self._metered_s = self.now_s + own.arrives_in_s + 1.5 * self._config.interval_s
        if not bus_solve:
            self._warm_start = None
            return dict.fromkeys(self._position.children, dispatch)
        prices = bus_solve.finish(own)
        if own.verdict != "failed":
            largest = bus_solve.largest_multiplier if own.binds else None
            self.tap_block = _HARMS.get(largest.limit.kind) if largest else None
        grants = self._take_grant(own.grant)
        self._bus.plan.choose_direction(prices, binds=own.binds)
        if own.verdict == "failed":
            self._warm_start = None
        elif kept := bus_solve.kept:
            self._warm_start = _WarmStart(dispatch.solve, self._position, bus_solve.on_mains, kept)
        elif own.verdict != "wishes":  # a solve that ends early leaves the last warm start good
            self._warm_start = None
        self._reporter.report_dispatch(self.now_s, own, bus_solve, self._coordinator)
        return {
            name: replace(dispatch, newton=replace(own, causes=prices, grant=grants.get(name)))
            for name in self._position.children
        }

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
        # The meters will not show whether a worst case was judged rightly, so a second solve must.
        is_unchecked = bus_solve.has_moved_far and dispatch.grant and dispatch.grant.is_off_plan
        if has_settled and (dispatch.shares or is_unchecked):
            return True
        if self.reflex.is_raised or bus.plan.has_outgrown_grant:
            return True
        if bus.plan.has_turned_from(bus_solve.direction, is_solved=dispatch.verdict != "wishes"):
            return True
        return any(self._has_changed(name, bus_solve, has_settled=has_settled) for name in bus.devices)

    def _has_changed(self, name: str, bus_solve: NewtonBusSolve, *, has_settled: bool) -> bool:
        device = self._bus.devices[name]
        if device.reading.role == "grid" or not (self._dispatch.binds or device.planned != FREE):
            return False
        if not (has_settled and self._has_come(device.settled_s)):
            return False
        reading = device.reading_for(bus_solve.direction)
        constraints = device.constraints(reading, on_mains=bus_solve.on_mains, leads=name == self._slack)
        if device.is_held_at_its_wish or device.differs(constraints, bus_solve.constraints[name]):
            return True
        is_balanced = not any(each.limit.kind == "island" for each in bus_solve.bindings)
        return name == self._slack and is_balanced and device.is_off_its_setpoint

    def _has_come(self, at_s: float) -> bool:
        if self.now_s < at_s:
            self.wake_s = min(self.wake_s, at_s)
        return self.now_s >= at_s

"""One bus's part in one solve, from its frozen readings to its devices' set-points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from msgspec import structs

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.measurement import Watch
from evengrid_broker.protocol.newton import (
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    Outlook,
    Stock,
    Ways,
)
from evengrid_grid.newton.accounts import BusAccount, RootAccount
from evengrid_grid.newton.block import Block
from evengrid_grid.newton.course import CENTRE, SOLVED, Progress, Turn
from evengrid_grid.newton.device_block import DeviceBlock, Terms
from evengrid_grid.newton.elimination import Elimination, SchurComplement, Shared, check_carried
from evengrid_grid.newton.line_block import Branch, LineBlock
from evengrid_grid.newton.reasons import Binding, Cause, Pressure, Yield, hardest, limits_behind
from evengrid_grid.newton.root_block import FIRST_LEVEL, Exchange, RootBlock
from evengrid_grid.newton.rows import SHARED
from evengrid_grid.newton.weights import Scale, Weights
from evengrid_grid.state import FREE, DeviceSetPoint


@dataclass(frozen=True, kw_only=True)
class BusProblem:
    edge: Branch | Exchange
    """Its line to its parent, or at the root its exchange with the mains."""
    terms: Mapping[str, Terms]


class BusIterate:
    _elimination: Elimination

    def __init__(
        self, weights: Weights, edge: LineBlock | RootBlock, devices: dict[str, DeviceBlock]
    ) -> None:
        self.weights = weights
        self.edge = edge
        self.devices = devices

    @classmethod
    def cold(cls, problem: BusProblem, weights: Weights, *, mu: float) -> Self:
        edge: LineBlock | RootBlock
        if isinstance(problem.edge, Exchange):
            edge = RootBlock(problem.edge, weights, mu=mu)
        else:
            edge = LineBlock(problem.edge, weights, mu=mu, level=FIRST_LEVEL)
        return cls(
            weights, edge, {name: DeviceBlock(each, weights, mu=mu) for name, each in problem.terms.items()}
        )

    def restated(self, problem: BusProblem) -> "BusIterate":
        """A warm start from this iterate, which stays as it is."""
        edge = self.edge.copy()
        # A bus that keeps its place keeps its kind of edge.
        edge.restate(problem.edge)  # type: ignore[arg-type]
        devices = {}
        for name, terms in problem.terms.items():
            before = self.devices.get(name)
            if before and 0.25 < terms.size_kva / before.first_size_kva < 4:
                devices[name] = before.copy()
                devices[name].restate(terms)
            else:
                devices[name] = DeviceBlock(terms, self.weights, mu=CENTRE)
                devices[name].take_prices(edge.values)
        return BusIterate(self.weights, edge, devices)

    def copy(self) -> "BusIterate":
        return BusIterate(
            self.weights, self.edge.copy(), {name: each.copy() for name, each in self.devices.items()}
        )

    def kept_for_after(self, final: "BusIterate", share: float) -> "BusIterate":
        """`share` of the way to `final` is dispatched."""
        edge = self.edge.copy()
        edge.count_from([share * each for each in final.edge.values])
        return BusIterate(self.weights, edge, self.devices)

    @property
    def _blocks(self) -> list[Block]:
        return [self.edge, *self.devices.values()]

    def answer(self, children: Iterable[SchurComplement]) -> SchurComplement:
        self._elimination = Elimination([block.linearise() for block in self._blocks], children)
        return self._elimination.answer

    def progress(self, children: Iterable[Progress]) -> Progress:
        total = self.edge.progress()
        for each in (*(block.progress() for block in self.devices.values()), *children):
            total = total.plus(each)
        check_carried(structs.astuple(total))
        return total

    def step(self, shared: Shared, mu: float) -> Shared:
        """Returns the steps that it shares with its children."""
        steps = self._elimination.steps(shared, mu)
        self.edge.aim(steps, mu)
        self.edge.move_alone()
        for block in self.devices.values():
            block.aim(steps, mu)
            block.move_alone()
        return [steps[slot] for slot in SHARED]

    def retake(self, turn: Turn) -> None:
        for block in self._blocks:
            block.move(primal=turn.primal, dual=turn.dual)


_IN_FULL = NewtonDispatch("iterate")


class NewtonBusSolve:
    def __init__(
        self, bus: OwnBus, *, on_mains: bool, is_controllable: bool, warm: BusIterate | None
    ) -> None:
        self.on_mains = on_mains
        self.terms = {
            name: each.terms(on_mains=on_mains, leads=name == bus.leader)
            for name, each in bus.devices.items()
        }
        self.kept: BusIterate | None = None
        """For the next solve to start from."""
        self.bindings: list[Binding] = []
        self.yields: list[Yield] = []
        self._bus = bus
        self._line = bus.uplink.line.name if bus.uplink else ""
        self._is_controllable = is_controllable
        for device in bus.devices.values():
            device.freeze()
        self._plans = {watch: watch.freeze() for watch in bus.watches}
        self._problem = BusProblem(
            edge=self._edge(), terms={name: each for name, each in self.terms.items() if each}
        )
        self._stock = self._own_stock()
        self._is_closing = False
        self._pressure: Pressure | None = None
        self._iterate: BusIterate | None = None
        try:
            self._iterate = warm.restated(self._problem) if warm else None
        except ArithmeticError:
            self._iterate = None

    @property
    def level(self) -> float:
        return self._iterate.edge.level if self._iterate else FIRST_LEVEL

    def _edge(self) -> Branch | Exchange:
        bus = self._bus
        if bus.uplink:
            return bus.branch(is_controllable=self._is_controllable)
        if not bus.mains:
            return Exchange()
        limits_kw = bus.mains.limits
        return Exchange(
            mains=bus.leader,
            metered_kw=bus.mains.gauge.value,
            min_kw=limits_kw.low,
            max_kw=limits_kw.high,
            margin_kw=min(bus.mains.margin, (limits_kw.high - limits_kw.low) / 4),
        )

    def _own_stock(self) -> Stock:
        scale = Scale(lines=int(self._bus.uplink is not None))
        room = Ways()
        for name, terms in self._problem.terms.items():
            scale = scale.plus(Scale(terms.size_kva, cheapest=terms.cost_per_kwh, dearest=terms.cost_per_kwh))
            if self._bus.devices[name].frozen.forming:
                room = room.plus(self._bus.devices[name].room)
        return Stock(scale, self._bus.alarm, room, self._bus.misses_former)

    def report(self, children: Sequence[NewtonReport], *, is_first: bool) -> NewtonReport:
        stock = self._gathered_stock(children) if is_first else None
        answers = [each.answer for each in children if each.answer]
        progresses = [each.progress for each in children if each.progress]
        iterate = self._iterate
        if not (iterate and len(answers) == len(progresses) == len(children)):
            return NewtonReport(stock=stock)
        try:
            answer = iterate.answer(answers)
            progress = iterate.progress(progresses)
        except ArithmeticError:
            return NewtonReport(stock=stock)
        outlook = self._outlook(iterate, children) if self._is_closing else None
        return NewtonReport(stock=stock, answer=answer, progress=progress, outlook=outlook)

    def _gathered_stock(self, children: Sequence[NewtonReport]) -> Stock:
        stock = self._stock
        for each in filter(None, (child.stock for child in children)):
            stock = Stock(
                stock.scale.plus(each.scale),
                max(stock.alarm, each.alarm),
                stock.room.plus(each.room),
                stock.misses_former or each.misses_former,
            )
        return stock

    def take(self, now_s: float, order: NewtonOrder, *, level: float) -> Shared | None:
        """Returns the children's steps, if the turn is a step."""
        turn = order.turn
        iterate = self._iterate
        steps = None
        try:
            if turn and order.scale:
                weights = Weights(order.scale, limit=self._bus.config.limit or 0.0)
                iterate = BusIterate.cold(self._problem, weights, mu=turn.mu * weights.strongest_mu)
            elif turn and iterate and order.steps:
                if order.apply:
                    self._set_devices(now_s, iterate, _IN_FULL)
                if turn.keep:
                    self.kept = iterate.copy()
                self._is_closing = turn.mu <= SOLVED
                steps = iterate.step(order.steps, turn.mu)
            elif turn and iterate and turn.kind == "retake":
                iterate.retake(turn)
            else:
                iterate = None
        except ArithmeticError:
            iterate = None
        if iterate and isinstance(iterate.edge, LineBlock):
            iterate.edge.level = level
        self._iterate = iterate
        return steps

    def _account(self, iterate: BusIterate) -> BusAccount | RootAccount:
        bus = self._bus
        if not isinstance(iterate.edge, LineBlock):
            return RootAccount(iterate.edge)
        return BusAccount(
            iterate.edge.result(),
            bus=bus.config.bus,
            line=self._line,
            band_pu=bus.band_pu,
            limit=bus.config.limit or 0.0,
        )

    def _outlook(self, iterate: BusIterate, children: Sequence[NewtonReport]) -> Outlook:
        account = self._account(iterate)
        below = [each.outlook for each in children if each.outlook]
        self._pressure = hardest([account.pressure, *(each.pressure for each in below)])
        moves = Ways()
        swing_kva = sum(each.swing_kva for each in below)
        times_s = [0.0]
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            kw = block.p_kw - device.start_kva.real
            kvar = block.q_kvar - device.start_kva.imag
            times_s += [device.time_for_s(kw, is_active=True), device.time_for_s(kvar, is_active=False)]
            swing_kva += math.hypot(kw, kvar)
            if not device.frozen.forming:
                moves = moves.plus(Ways(max(kw, 0.0), max(-kw, 0.0), max(kvar, 0.0), max(-kvar, 0.0)))
        for each in below:
            moves = moves.plus(each.moves)
        edge = self._problem.edge
        capacity_kva = edge.capacity_kva if isinstance(edge, Branch) else math.inf
        setpoints = self._setpoints(iterate, _IN_FULL)
        changes = any(each.would_change(setpoints[name]) for name, each in self._bus.devices.items())
        return Outlook(
            moves=moves,
            swing_kva=swing_kva,
            strain=max([swing_kva / capacity_kva, *(each.strain for each in below)]),
            settles_in_s=max([*times_s, *(each.settles_in_s for each in below)]),
            bindings=len(account.bindings) + sum(each.bindings for each in below),
            pressure=self._pressure,
            changes=changes or any(each.changes for each in below),
        )

    def finish(self, now_s: float, dispatch: NewtonDispatch) -> list[Cause]:
        """Returns the causes at this bus."""
        iterate = self._iterate
        self.kept = (
            self.kept.kept_for_after(iterate, dispatch.forming_share) if self.kept and iterate else None
        )
        if not iterate or dispatch.verdict != "iterate":
            self._expect_no_change()
            return []
        account = self._account(iterate)
        causes = list(account.causes(dispatch.causes, self._pressure))
        self.bindings = account.bindings
        if dispatch.changes:
            self._set_devices(now_s, iterate, dispatch)
        self._expect(iterate, moves=dispatch.changes)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            kw = block.p_kw - device.frozen.wish_kw
            kvar = block.q_kvar - device.frozen.wish_kvar
            moved = Yield(name, device.frozen.kind, kw, kvar, limits_behind(causes, kw=kw, kvar=kvar))
            if moved.is_worth_telling and not device.is_stuck:
                self.yields.append(moved)
        return causes

    def _set_devices(self, now_s: float, iterate: BusIterate, dispatch: NewtonDispatch) -> None:
        for name, setpoint in self._setpoints(iterate, dispatch).items():
            self._bus.devices[name].ask(now_s, setpoint)

    def _setpoints(self, iterate: BusIterate, dispatch: NewtonDispatch) -> dict[str, DeviceSetPoint]:
        setpoints = dict.fromkeys(self._bus.devices, FREE)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            its = (None if device.frozen.forming else dispatch.shares) or Ways.alike(dispatch.forming_share)
            setpoints[name] = device.setpoint_for(
                p_kw=_part_way(device.start_kva.real, block.p_kw, up=its.more_kw, down=its.less_kw),
                q_kvar=_part_way(device.start_kva.imag, block.q_kvar, up=its.more_kvar, down=its.less_kvar),
            )
        return setpoints

    def _expect_no_change(self) -> None:
        for watch, plan in self._plans.items():
            watch.expect(plan)

    def _expect(self, iterate: BusIterate, *, moves: bool) -> None:
        """If no set-point changes, nothing will, whatever the plan says. Else it would be solved for ever."""
        bus = self._bus
        edge = iterate.edge

        def expect(watch: Watch | None, planned: float, *, binds: bool) -> None:
            if watch and (plan := self._plans.get(watch)):
                watch.expect(plan._replace(planned=planned if moves else plan.before, binds=binds))

        if not isinstance(edge, LineBlock):
            expect(bus.mains, edge.import_kw, binds=bool(self.bindings))
            return
        uplink = bus.uplink
        if not (uplink and uplink.loading in self._plans):
            return
        if bus.config.limit is None:
            level = edge.level + uplink.loading.tolerances.notable if self._is_controllable else 1.0
            limits = uplink.loading.limits = uplink.loading.limits._replace(high=min(level, 1.0))
            self._plans[uplink.loading] = self._plans[uplink.loading]._replace(limits=limits)
        result = edge.result()
        expect(bus.voltage, result.voltage_pu, binds=result.highest_binds or result.lowest_binds)
        expect(uplink.loading, result.loading, binds=result.line_binds)
        if moves:
            uplink.export_kw.expect(edge.more_export_kw)
            uplink.export_kvar.expect(edge.more_export_kvar)


def _part_way(start: float, goal: float, *, up: float, down: float) -> float:
    share = up if goal > start else down
    return goal if share >= 1 else start + max(share, 0.0) * (goal - start)

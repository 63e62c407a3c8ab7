"""One bus's part in one solve, from its frozen readings to its devices' set-points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Self

from msgspec import structs

from evengrid_agents.laws.newton.bus import OwnBus
from evengrid_agents.laws.newton.measurement import LimitMonitor
from evengrid_broker.protocol.newton import (
    DispatchPreview,
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    PerDirection,
    SubtreeSummary,
)
from evengrid_grid.newton.barrier import CENTRE, SOLVED, Iteration, Progress
from evengrid_grid.newton.device_block import DeviceBlock
from evengrid_grid.newton.kkt import COUPLING_SLOTS, IterateBlock
from evengrid_grid.newton.line_block import LineBlock
from evengrid_grid.newton.multipliers import (
    Binding,
    BusMultipliers,
    LimitMultiplier,
    RootMultipliers,
    ShadowPrice,
    Yield,
    largest_multiplier,
    limits_behind,
)
from evengrid_grid.newton.problem import Branch, DeviceConstraints, Exchange, Scale, Weights
from evengrid_grid.newton.root_block import FIRST_LEVEL, RootBlock
from evengrid_grid.newton.schur import CouplingValues, SchurComplement, SchurElimination, check_magnitudes
from evengrid_grid.state import FREE, DeviceSetPoint

_IN_FULL = NewtonDispatch("iterate")


@dataclass(frozen=True, kw_only=True)
class BusProblem:
    edge: Branch | Exchange
    """The bus's line to its parent, or at the root its exchange with the mains."""
    constraints: Mapping[str, DeviceConstraints]


class BusIterate:
    """One bus's share of the primal-dual iterate. Any method may raise `ArithmeticError`."""

    _elimination: SchurElimination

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
        devices = {name: DeviceBlock(each, weights, mu=mu) for name, each in problem.constraints.items()}
        return cls(weights, edge, devices)

    def warm_started(self, problem: BusProblem) -> "BusIterate":
        """A warm start from this iterate, which stays as it is."""
        edge = self.edge.copy()
        # A bus that keeps its place keeps its kind of edge.
        edge.update(problem.edge)  # type: ignore[arg-type]
        devices = {}
        for name, constraints in problem.constraints.items():
            before = self.devices.get(name)
            if before and 0.25 < constraints.size_kva / before.first_size_kva < 4:
                devices[name] = before.copy()
                devices[name].update(constraints)
            else:
                devices[name] = DeviceBlock(constraints, self.weights, mu=CENTRE)
                devices[name].take_prices(edge.values)
        return BusIterate(self.weights, edge, devices)

    def copy(self) -> "BusIterate":
        devices = {name: each.copy() for name, each in self.devices.items()}
        return BusIterate(self.weights, self.edge.copy(), devices)

    def shifted(self, final: "BusIterate", share: float) -> "BusIterate":
        """The iterate for the next warm start, given that `share` of the way to `final` is dispatched."""
        edge = self.edge.copy()
        edge.shift_origin([share * each for each in final.edge.values])
        return BusIterate(self.weights, edge, self.devices)

    @property
    def _blocks(self) -> list[IterateBlock]:
        return [self.edge, *self.devices.values()]

    def schur_complement(self, children: Iterable[SchurComplement]) -> SchurComplement:
        self._elimination = SchurElimination([block.linearise() for block in self._blocks], children)
        return self._elimination.complement

    def progress(self, children: Iterable[Progress]) -> Progress:
        total = self.edge.progress()
        for each in (*(block.progress() for block in self.devices.values()), *children):
            total = total.plus(each)
        check_magnitudes(structs.astuple(total))
        return total

    def step(self, coupling: CouplingValues, mu: float) -> CouplingValues:
        """Take the Newton step by back-substitution, and return the steps that the children share."""
        steps = self._elimination.steps(coupling, mu)
        for block in self._blocks:
            block.set_direction(steps, mu)
            block.take_local_step()
        return [steps[slot] for slot in COUPLING_SLOTS]

    def backtrack(self, iteration: Iteration) -> None:
        for block in self._blocks:
            block.take_step(primal=iteration.primal, dual=iteration.dual)


class NewtonBusSolve:
    """Freezes the bus's problem, iterates on it as the root orders, and applies the dispatch."""

    def __init__(
        self, bus: OwnBus, *, on_mains: bool, is_controllable: bool, warm: BusIterate | None
    ) -> None:
        self.on_mains = on_mains
        self.constraints = {
            name: each.constraints(on_mains=on_mains, leads=name == bus.slack)
            for name, each in bus.devices.items()
        }
        self.kept: BusIterate | None = None
        """The iterate from which the next solve will start warm."""
        self.bindings: list[Binding] = []
        self.yields: list[Yield] = []
        self._bus = bus
        self._line = bus.uplink.line.name if bus.uplink else ""
        self._is_controllable = is_controllable
        for device in bus.devices.values():
            device.freeze()
        self._predictions = {monitor: monitor.freeze() for monitor in bus.monitors}
        self._problem = BusProblem(
            edge=self._edge(), constraints={name: each for name, each in self.constraints.items() if each}
        )
        self._summary = self._own_summary()
        self._is_converging = False
        self._largest_multiplier: LimitMultiplier | None = None
        self._iterate: BusIterate | None = None
        with suppress(ArithmeticError):  # a failed warm start is followed by a cold one
            self._iterate = warm.warm_started(self._problem) if warm else None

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
            mains=bus.slack,
            metered_kw=bus.mains.measured.value,
            min_kw=limits_kw.low,
            max_kw=limits_kw.high,
            margin_kw=min(bus.mains.margin, (limits_kw.high - limits_kw.low) / 4),
        )

    def _own_summary(self) -> SubtreeSummary:
        scale = Scale(lines=int(self._bus.uplink is not None))
        headroom = PerDirection()
        for name, each in self._problem.constraints.items():
            scale = scale.plus(Scale(each.size_kva, cheapest=each.cost_per_kwh, dearest=each.cost_per_kwh))
            if self._bus.devices[name].frozen.forming:
                headroom = headroom.plus(self._bus.devices[name].headroom)
        return SubtreeSummary(scale, self._bus.alarm, headroom, self._bus.misses_forming_device)

    def report(self, children: Sequence[NewtonReport], *, is_first: bool) -> NewtonReport:
        summaries = (each.summary for each in children if each.summary)
        summary = reduce(SubtreeSummary.plus, summaries, self._summary) if is_first else None
        complements = [each.complement for each in children if each.complement]
        progresses = [each.progress for each in children if each.progress]
        iterate = self._iterate
        if not (iterate and len(complements) == len(progresses) == len(children)):
            return NewtonReport(summary=summary)
        try:
            complement = iterate.schur_complement(complements)
            progress = iterate.progress(progresses)
        except ArithmeticError:
            return NewtonReport(summary=summary)
        preview = self._preview(iterate, children) if self._is_converging else None
        return NewtonReport(summary=summary, complement=complement, progress=progress, preview=preview)

    def take(self, now_s: float, order: NewtonOrder, *, level: float) -> CouplingValues | None:
        """Carry out the root's order. If that is a Newton step, return the steps that the children share."""
        iteration = order.iteration
        iterate = self._iterate
        steps = None
        try:
            if iteration and order.scale:
                weights = Weights(order.scale, limit=self._bus.config.limit or 0.0)
                iterate = BusIterate.cold(self._problem, weights, mu=iteration.mu * weights.strongest_mu)
            elif iteration and iterate and order.steps:
                if order.apply:
                    self._set_devices(now_s, iterate, _IN_FULL)
                if iteration.keep:
                    self.kept = iterate.copy()
                self._is_converging = iteration.mu <= SOLVED
                steps = iterate.step(order.steps, iteration.mu)
            elif iteration and iterate and iteration.kind == "retake":
                iterate.backtrack(iteration)
            else:
                iterate = None
        except ArithmeticError:
            iterate = None
        if iterate and isinstance(iterate.edge, LineBlock):
            iterate.edge.level = level
        self._iterate = iterate
        return steps

    def _multipliers(self, iterate: BusIterate) -> BusMultipliers | RootMultipliers:
        bus = self._bus
        if not isinstance(iterate.edge, LineBlock):
            return RootMultipliers(iterate.edge)
        return BusMultipliers(
            iterate.edge.result(),
            bus=bus.config.bus,
            line=self._line,
            band_pu=bus.band_pu,
            limit=bus.config.limit or 0.0,
        )

    def _preview(self, iterate: BusIterate, children: Sequence[NewtonReport]) -> DispatchPreview:
        multipliers = self._multipliers(iterate)
        below = [each.preview for each in children if each.preview]
        candidates = [multipliers.largest, *(each.largest_multiplier for each in below)]
        self._largest_multiplier = largest_multiplier(candidates)
        moves = PerDirection()
        swing_kva = sum(each.swing_kva for each in below)
        times_s = [0.0]
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            kw = block.p_kw - device.start_kva.real
            kvar = block.q_kvar - device.start_kva.imag
            times_s += [device.time_for_s(kw, is_active=True), device.time_for_s(kvar, is_active=False)]
            swing_kva += math.hypot(kw, kvar)
            if not device.frozen.forming:
                moves = moves.plus(PerDirection(max(kw, 0.0), max(-kw, 0.0), max(kvar, 0.0), max(-kvar, 0.0)))
        for each in below:
            moves = moves.plus(each.moves)
        edge = self._problem.edge
        capacity_kva = edge.capacity_kva if isinstance(edge, Branch) else math.inf
        setpoints = self._setpoints(iterate, _IN_FULL)
        changes = any(each.would_change(setpoints[name]) for name, each in self._bus.devices.items())
        return DispatchPreview(
            moves=moves,
            swing_kva=swing_kva,
            swing_loading=max([swing_kva / capacity_kva, *(each.swing_loading for each in below)]),
            settles_in_s=max([*times_s, *(each.settles_in_s for each in below)]),
            bindings=len(multipliers.bindings) + sum(each.bindings for each in below),
            largest_multiplier=self._largest_multiplier,
            changes=changes or any(each.changes for each in below),
        )

    def finish(self, now_s: float, dispatch: NewtonDispatch) -> list[ShadowPrice]:
        """Apply the dispatch, and return the shadow prices of the binding limits at this bus."""
        iterate = self._iterate
        self.kept = self.kept.shifted(iterate, dispatch.forming_share) if self.kept and iterate else None
        if not iterate or dispatch.verdict != "iterate":
            for monitor, prediction in self._predictions.items():
                monitor.expect(prediction)
            return []
        multipliers = self._multipliers(iterate)
        prices = list(multipliers.shadow_prices(dispatch.causes, self._largest_multiplier))
        self.bindings = multipliers.bindings
        if dispatch.changes:
            self._set_devices(now_s, iterate, dispatch)
        self._expect(iterate, moves=dispatch.changes)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            kw = block.p_kw - device.frozen.wish_kw
            kvar = block.q_kvar - device.frozen.wish_kvar
            moved = Yield(name, device.frozen.role, kw, kvar, limits_behind(prices, kw=kw, kvar=kvar))
            if moved.is_worth_telling and not device.is_stuck:
                self.yields.append(moved)
        return prices

    def _set_devices(self, now_s: float, iterate: BusIterate, dispatch: NewtonDispatch) -> None:
        for name, setpoint in self._setpoints(iterate, dispatch).items():
            self._bus.devices[name].ask(now_s, setpoint)

    def _setpoints(self, iterate: BusIterate, dispatch: NewtonDispatch) -> dict[str, DeviceSetPoint]:
        setpoints = dict.fromkeys(self._bus.devices, FREE)
        uniform = PerDirection.alike(dispatch.forming_share)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            its = (None if device.frozen.forming else dispatch.shares) or uniform
            setpoints[name] = device.setpoint_for(
                p_kw=_part_way(device.start_kva.real, block.p_kw, up=its.more_kw, down=its.less_kw),
                q_kvar=_part_way(device.start_kva.imag, block.q_kvar, up=its.more_kvar, down=its.less_kvar),
            )
        return setpoints

    def _expect(self, iterate: BusIterate, *, moves: bool) -> None:
        """Give the monitors their predictions: no change unless `moves`, or else solves would never end."""
        bus = self._bus
        edge = iterate.edge

        def expect(monitor: LimitMonitor | None, after: float, *, binds: bool) -> None:
            if monitor and (prediction := self._predictions.get(monitor)):
                monitor.expect(prediction._replace(after=after if moves else prediction.before, binds=binds))

        if not isinstance(edge, LineBlock):
            expect(bus.mains, edge.import_kw, binds=bool(self.bindings))
            return
        uplink = bus.uplink
        if not (uplink and uplink.loading in self._predictions):
            return
        if bus.config.limit is None:
            level = edge.level + uplink.loading.tolerances.notable if self._is_controllable else 1.0
            limits = uplink.loading.limits = uplink.loading.limits._replace(high=min(level, 1.0))
            self._predictions[uplink.loading] = self._predictions[uplink.loading]._replace(limits=limits)
        result = edge.result()
        expect(bus.voltage, result.voltage_pu, binds=result.highest_binds or result.lowest_binds)
        expect(uplink.loading, result.loading, binds=result.line_binds)
        if moves:
            uplink.export_kw.expect(edge.more_export_kw)
            uplink.export_kvar.expect(edge.more_export_kvar)


def _part_way(start: float, goal: float, *, up: float, down: float) -> float:
    share = up if goal > start else down
    return goal if share >= 1 else start + max(share, 0.0) * (goal - start)

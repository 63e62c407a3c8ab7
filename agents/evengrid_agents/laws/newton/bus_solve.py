"""One bus's part in one solve, from its frozen readings to its devices' set-points."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

from msgspec import structs

from evengrid_agents.laws.newton.bus import BusState, OwnBus
from evengrid_agents.laws.newton.iterate import BusIterate, BusProblem
from evengrid_agents.laws.newton.measurement import LimitMonitor
from evengrid_agents.laws.newton.uplink import LOADING_TOLERANCES, UNBALANCE
from evengrid_broker.protocol.envelope import Survey
from evengrid_broker.protocol.newton import (
    DispatchPreview,
    NewtonDispatch,
    NewtonOrder,
    NewtonReport,
    PerDirection,
    SubtreeSummary,
)
from evengrid_grid.newton.barrier import SOLVED
from evengrid_grid.newton.multipliers import (
    Binding,
    BusMultipliers,
    LimitMultiplier,
    RootMultipliers,
    ShadowPrice,
    Yield,
    largest_multiplier,
)
from evengrid_grid.newton.problem import Branch, Scale, Weights
from evengrid_grid.newton.root_block import FIRST_LEVEL, RootBlock
from evengrid_grid.newton.sharing import Behind, FeederPlace, Impedance
from evengrid_grid.numeric import clamp
from evengrid_grid.state import FREE, DeviceSetPoint

_IN_FULL = NewtonDispatch("iterate")
MOVED_FAR = 0.05
"""A plan that moves a device by this share of its size is worth a check against new readings."""


class Outcome(NamedTuple):
    state: BusState
    setpoints: dict[str, DeviceSetPoint]


class NewtonBusSolve:
    """Freezes the bus's problem, iterates on it as the root orders, and applies the dispatch."""

    def __init__(
        self,
        bus: OwnBus,
        survey: Survey,
        *,
        on_mains: bool,
        is_controllable: bool,
        warm: BusIterate | None,
    ) -> None:
        """`survey` is the one in the first order, as the parent sent it."""
        metered = bus.state(survey.sampled_s)
        self._upstream_r = survey.r_pu_per_kva
        self.on_mains = on_mains
        self.direction = direction = bus.plan.direction
        for name, device in bus.devices.items():
            device.freeze(direction, metered.powers_kva[name])
        self.constraints = {
            name: each.constraints(each.frozen, on_mains=on_mains, leads=name == bus.slack)
            for name, each in bus.devices.items()
        }
        self.kept: BusIterate | None = None
        """The iterate from which the next solve will start warm."""
        self.bindings: list[Binding] = []
        self.yields: list[Yield] = []
        self.has_moved_far = False
        self._bus = bus
        self._line = bus.uplink.line.name if bus.uplink else ""
        self._is_controllable = is_controllable
        self._predictions = {
            monitor: monitor.freeze(value) for monitor, value in bus.monitored(metered).items()
        }
        self._problem = BusProblem(
            edge=bus.branch(metered, is_controllable=is_controllable)
            if bus.uplink
            else bus.exchange(metered),
            constraints={name: each for name, each in self.constraints.items() if each},
            metered=metered,
            loads_kva=bus.plan.loads_kva(direction),
            voltage_pu=bus.plan.voltage_pu(direction),
        )
        self._summary = self._own_summary()
        self._is_converging = False
        self._beyond_plan_kw = 0.0
        self.largest_multiplier: LimitMultiplier | None = None
        self._iterate: BusIterate | None = None
        self._warm = warm
        self._beyond = Impedance()
        """The greatest reach of its children."""

    @property
    def level(self) -> float:
        return self._iterate.edge.level if self._iterate else FIRST_LEVEL

    @property
    def voltage_pu(self) -> float:
        """The voltage that the solve plans for, if this bus holds it."""
        return self._problem.voltage_pu

    def outcome(self) -> Outcome | None:
        """What dispatching the iterate would do. None if there is no usable one."""
        iterate = self._iterate
        return Outcome(iterate.state(), self._setpoints(iterate, _IN_FULL)) if iterate else None

    def _own_summary(self) -> SubtreeSummary:
        scale = Scale(lines=int(self._bus.uplink is not None))
        for each in self._problem.constraints.values():
            scale = scale.plus(Scale(each.size_kva, cheapest=each.cost_per_kwh, dearest=each.cost_per_kwh))
        constraints = self._problem.constraints.values()
        more_kvar = [each.imag for each in self._problem.more_loads_kva]
        if len(more_kvar) == 1:
            behind = Behind(sum([each.moved_kvar for each in constraints], more_kvar[0]))
        else:
            parts_kvar = zip(more_kvar, *(each.moved_kvar_by_phase for each in constraints), strict=True)
            behind = Behind([sum(each) for each in parts_kvar])
        return SubtreeSummary(scale, self._bus.alarm, self._bus.misses_forming_device, behind)

    def _begin(self, children: Sequence[NewtonReport]) -> SubtreeSummary:
        """Complete the problem from the children's first reports, and start warm if it can."""
        summaries = (each.summary for each in children if each.summary)
        summary = reduce(SubtreeSummary.plus, summaries, self._summary)
        if isinstance(branch := self._problem.edge, Branch):
            branch.set_moved_kvar(summary.behind.moved_kvar)
            self._beyond = summary.behind.reach
            summary = structs.replace(summary, behind=summary.behind.through(branch))
        with suppress(ArithmeticError):  # a failed warm start is followed by a cold one
            self._iterate = self._warm.warm_started(self._problem) if self._warm else None
        return summary

    def _start_cold(self, scale: Scale, *, mu: float) -> BusIterate:
        bus = self._bus
        weights = Weights(
            scale,
            limit=bus.config.limit or 0.0,
            on_mains=self.on_mains,
            policy=bus.site.policy,
            by_phase=self._problem.edge.phases is not None,
        )
        place = None
        if isinstance(branch := self._problem.edge, Branch):
            place = FeederPlace.of(Impedance.of(branch), self._beyond, upstream_r=self._upstream_r)
        return BusIterate.cold(self._problem, weights, mu=mu * weights.strongest_mu, place=place)

    def report(self, children: Sequence[NewtonReport], *, is_first: bool) -> NewtonReport:
        summary = self._begin(children) if is_first else None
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

    def take(self, order: NewtonOrder, *, level: float) -> NewtonOrder:
        """Carry out the root's order, and return it as the children get it."""
        iteration = order.iteration
        iterate = self._iterate
        steps = None
        first_v = None
        try:
            if iteration and order.scale:
                self._warm = None
                iterate = self._start_cold(order.scale, mu=iteration.mu)
            elif iteration and iterate and order.steps:
                if self._warm:
                    self._warm = None
                    first_v = iterate.align_voltages(order.first_v)
                if order.apply:
                    self._set_devices(iterate, _IN_FULL)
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
        if iterate and not isinstance(iterate.edge, RootBlock):
            iterate.edge.level = level
        self._iterate = iterate
        return structs.replace(order, steps=steps, first_v=first_v)

    def _multipliers(self, iterate: BusIterate) -> BusMultipliers | RootMultipliers:
        bus = self._bus
        if isinstance(iterate.edge, RootBlock):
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
        self.largest_multiplier = largest_multiplier(candidates)
        moves = PerDirection()
        headroom = PerDirection()
        swing_kva = sum(each.swing_kva for each in below)
        times_s = [0.0]
        beyond_plan_kw = (sum(self._problem.loads_kva) - sum(self._bus.plan.loads_kva(None))).real
        beyond_plan_kw += sum(each.beyond_plan_kw for each in below)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            destination_kw = device.destination_kw(block.p_kw)
            beyond_plan_kw += destination_kw - block.p_kw
            kw = destination_kw - device.start_kva.real
            kvar = block.q_kvar - device.start_kva.imag
            times_s += [device.time_for_s(kw, is_active=True), device.time_for_s(kvar, is_active=False)]
            swing_kva += math.hypot(kw, kvar) * 3 * max(device.frozen.shares)
            if device.frozen.forming:
                headroom = headroom.plus(device.headroom)
            else:
                moves = moves.plus(PerDirection(max(kw, 0.0), max(-kw, 0.0), max(kvar, 0.0), max(-kvar, 0.0)))
        for each in below:
            moves = moves.plus(each.moves)
            headroom = headroom.plus(each.headroom)
        edge = self._problem.edge
        capacity_kva = edge.capacity_kva if isinstance(edge, Branch) else math.inf
        self._beyond_plan_kw = beyond_plan_kw if self.direction else 0.0
        setpoints = self._setpoints(iterate, _IN_FULL)
        changes = any(each.would_change(setpoints[name]) for name, each in self._bus.devices.items())
        return DispatchPreview(
            moves=moves,
            headroom=headroom,
            swing_kva=swing_kva,
            swing_loading=max([swing_kva / capacity_kva, *(each.swing_loading for each in below)]),
            settles_in_s=max([*times_s, *(each.settles_in_s for each in below)]),
            bindings=len(multipliers.bindings) + sum(each.bindings for each in below),
            largest_multiplier=self.largest_multiplier,
            changes=changes or any(each.changes for each in below),
            beyond_plan_kw=beyond_plan_kw,
        )

    def finish(self, dispatch: NewtonDispatch) -> list[ShadowPrice]:
        """Apply the dispatch, and return the shadow prices of the binding limits at this bus."""
        iterate = self._iterate
        is_off_plan = dispatch.grant is not None and dispatch.grant.is_off_plan
        if self.kept and not is_off_plan:
            self.kept = self.kept.shifted(iterate, dispatch.forming_share) if iterate else None
        if not iterate or dispatch.verdict != "iterate":
            for monitor, prediction in self._predictions.items():
                monitor.expect(prediction)
            return []
        multipliers = self._multipliers(iterate)
        prices = list(multipliers.shadow_prices(dispatch.causes, self.largest_multiplier))
        self.bindings = multipliers.bindings
        if dispatch.changes:
            self._set_devices(iterate, dispatch)
        self._expect(iterate, moves=dispatch.changes, is_off_plan=is_off_plan)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            moved = Yield.of(name, device.frozen, prices, p_kw=block.p_kw, q_kvar=block.q_kvar)
            if moved.is_worth_telling and not device.is_stuck:
                self.yields.append(moved)
        return prices

    def _set_devices(self, iterate: BusIterate, dispatch: NewtonDispatch) -> None:
        for name, setpoint in self._setpoints(iterate, dispatch).items():
            device = self._bus.devices[name]
            self.has_moved_far |= device.distance_to(setpoint) > MOVED_FAR
            device.planned = setpoint

    def _setpoints(self, iterate: BusIterate, dispatch: NewtonDispatch) -> dict[str, DeviceSetPoint]:
        setpoints = dict.fromkeys(self._bus.devices, FREE)
        uniform = PerDirection.alike(dispatch.forming_share)
        for name, block in iterate.devices.items():
            device = self._bus.devices[name]
            its = (None if device.frozen.forming else dispatch.shares) or uniform
            p_kw = block.p_kw
            if name == self._bus.slack:
                # The frequency is to be right at present, and not in the worst case.
                own = self._problem.constraints[name]
                p_kw = clamp(p_kw - self._beyond_plan_kw, own.min_kw, own.max_kw)
            destination_kw = device.destination_kw(p_kw)
            staged_kw = _part_way(device.start_kva.real, destination_kw, up=its.more_kw, down=its.less_kw)
            setpoints[name] = device.setpoint_for(
                p_kw=p_kw if staged_kw == destination_kw else staged_kw,
                q_kvar=_part_way(device.start_kva.imag, block.q_kvar, up=its.more_kvar, down=its.less_kvar),
            )
        return setpoints

    def _expect(self, iterate: BusIterate, *, moves: bool, is_off_plan: bool) -> None:
        """Give the monitors their predictions: no change unless `moves`, or else solves would never end."""
        bus = self._bus
        edge = iterate.edge

        def expect(monitor: LimitMonitor | None, after: float, *, binds: bool) -> None:
            if monitor and (prediction := self._predictions.get(monitor)):
                after = after if moves or is_off_plan else prediction.before
                monitor.expect(prediction._replace(after=after, binds=binds, is_worst_case=is_off_plan))

        if isinstance(edge, RootBlock):
            expect(bus.mains, edge.import_kw, binds=bool(self.bindings))
            return
        uplink = bus.uplink
        if not (uplink and uplink.loadings[0] in self._predictions):
            return
        if bus.config.limit is None:
            level = edge.level + LOADING_TOLERANCES.notable if self._is_controllable else 1.0
            for conductor, loading in enumerate(uplink.loadings):
                if conductor != UNBALANCE:
                    loading.limits = loading.limits._replace(high=min(level, 1.0))
                    self._predictions[loading] = self._predictions[loading]._replace(limits=loading.limits)
        for monitor, outcome in zip(bus.monitors, iterate.limits(), strict=True):
            expect(monitor, outcome.value, binds=outcome.binds)
        if moves and not is_off_plan:
            uplink.expect(iterate.more_exports_kva)


def _part_way(start: float, goal: float, *, up: float, down: float) -> float:
    share = up if goal > start else down
    return goal if share >= 1 else start + max(share, 0.0) * (goal - start)

"""The central solver: the agents' blocks as arrays over a whole island."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple

from evengrid_grid.arrays import Indices, Vector
from evengrid_grid.newton.barrier import Iteration, Progress, StepControl
from evengrid_grid.newton.combined_block import CombinedBlock, CombinedResult
from evengrid_grid.newton.coupling import winding
from evengrid_grid.newton.dense_system import DenseSystem
from evengrid_grid.newton.device_block import DeviceBlock
from evengrid_grid.newton.kkt import BusBlock, IterateBlock, KktBlock
from evengrid_grid.newton.kkt_system import KktSystem
from evengrid_grid.newton.line_block import LineBlock, LineResult
from evengrid_grid.newton.mutual_block import MutualBlock
from evengrid_grid.newton.problem import (
    FAIRNESS,
    LEAST_USABLE_KVA,
    POWER_MARGIN,
    USABLE_STEP,
    Branch,
    DeviceConstraints,
    Exchange,
    RootPhases,
    Scale,
    Weights,
)
from evengrid_grid.newton.root_block import RootBlock
from evengrid_grid.newton.sharing import FeederPlace, Impedance, reach_of
from evengrid_grid.newton.stacking import StackedLines, end_to_end
from evengrid_grid.newton.three_phase_line import ThreePhaseResult
from evengrid_grid.numeric import Num
from evengrid_grid.phases import Conductor
from evengrid_grid.policy import Policy

NEAR_GAP = 1e-6
NEAR_MOVE = 0.02
"""By phase, a further solve only corrects for the angles that the equations lack. So it starts from the first
iterate with less than this mean gap, whose last step moved no device by this share of its size."""
MOST_NEAR_STEPS = 12
JAMMED = 0.01
"""A backtrack whose two step lengths multiply to less than this ends the attempt from that iterate."""


@dataclass(kw_only=True)
class IslandProblem:
    """One island's problem. Buses are numbered with every child before its parent, so the root is last.

    It cuts down devices that are far too large, and widens the mains' margin for rounding.
    """

    parents: Indices
    branches: Branch
    """The line of each bus but the root, in the order of `parents`."""
    device_buses: Indices
    constraints: DeviceConstraints
    exchange: Exchange
    limit: float
    policy: Policy
    fairness: float = FAIRNESS
    is_outsized: Num = False
    """Whether, at each time step, a device is far beyond the site's size. One solve may then not do."""

    def weights(self) -> Weights:
        """The objective's weights. A batch takes those of the time step whose devices are largest."""
        scale = Scale(
            size_kva=float(self.constraints.size_kva.sum(axis=-1).max()),
            lines=len(self.parents),
            cheapest=float(self.constraints.cost_per_kwh.min()),
            dearest=float(self.constraints.cost_per_kwh.max()),
        )
        return Weights(
            scale,
            limit=self.limit,
            on_mains=bool(self.exchange.mains),
            policy=self.policy,
            fairness=self.fairness,
            by_phase=self.branches.phases is not None,
        )

    def __post_init__(self) -> None:
        self._cut_down()
        self._sum_moved_kvar()
        size_kva = self.constraints.size_kva.sum(axis=-1, keepdims=True)
        rounding_kw = POWER_MARGIN * (size_kva if size_kva.ndim > 1 else size_kva.item())
        self.exchange = replace(self.exchange, margin_kw=self.exchange.margin_kw + rounding_kw)
        if self.branches.phases:
            assert self.constraints.phase_shares
            self.exchange = replace(self.exchange, phases=self.exchange.phases or RootPhases())

    def system(self) -> KktSystem | DenseSystem:
        phases = self.branches.phases
        if not phases:
            return KktSystem(parents=self.parents, device_buses=self.device_buses)
        wound = np.flatnonzero(phases.mixed_capacity_kva)
        return DenseSystem(
            parents=self.parents,
            device_buses=self.device_buses,
            combined_lines=StackedLines.of(self.branches).combined_lines,
            wound_lines=wound,
            mixing=winding(phases.clock[wound], phases.blocks_neutral[wound]),
        )

    def _cut_down(self) -> None:
        capacity_kva = self.branches.capacity_kva
        lines_kva = np.append(capacity_kva, 0.0) + np.bincount(
            self.parents, capacity_kva, len(capacity_kva) + 1
        )
        whole = self.constraints
        self.constraints = whole.usable(lines_kva[self.device_buses])
        size_kva = self.constraints.size_kva
        ordinary_kva = max(USABLE_STEP * lines_kva.max(), LEAST_USABLE_KVA)
        self.is_outsized = ((size_kva < whole.size_kva) | (size_kva > ordinary_kva)).any(axis=-1)

    def _sum_moved_kvar(self) -> None:
        phases = self.branches.phases
        of_devices = np.array(
            self.constraints.moved_kvar_by_phase if phases else self.constraints.moved_kvar
        ).T
        moved_kvar = np.zeros((len(self.parents) + 1, *of_devices.shape[1:]))
        np.add.at(moved_kvar, self.device_buses, of_devices)
        for bus, parent in enumerate(self.parents.tolist() if moved_kvar.any() else ()):
            is_mixed = phases and phases.mixed_capacity_kva[bus]
            moved_kvar[parent] += (
                moved_kvar[bus].mean(axis=-1, keepdims=True) if is_mixed else moved_kvar[bus]
            )
        self.branches.set_moved_kvar(list(moved_kvar[:-1].T) if phases else moved_kvar[:-1].T)

    def places(self) -> FeederPlace | None:
        """The lines' places in their feeders, if devices share equally."""
        if self.policy.sharing != "equal":
            return None
        branches = self.branches
        parents = self.parents.tolist()
        lines = list(map(Impedance, branches.r_pu_per_kva.tolist(), branches.x_pu_per_kva.tolist()))
        beyond = [Impedance()] * (len(parents) + 1)
        for bus, parent in enumerate(parents):
            reach = reach_of(lines[bus], beyond[bus], is_transformer=branches.is_transformer[bus])
            beyond[parent] = max(beyond[parent], reach)
        from_root_r = np.zeros(len(beyond))
        for bus in reversed(range(len(parents))):
            from_root_r[bus] = from_root_r[parents[bus]] + lines[bus].r
        furthest = Impedance(*np.array([astuple(each) for each in beyond])[:-1].T)
        return FeederPlace.of(Impedance.of(branches), furthest, upstream_r=from_root_r[self.parents])


class Planned(NamedTuple):
    loading: Vector
    """The loading of each line's worst conductor."""
    voltage_pu: Vector
    """The voltage of each bus but the root. By phase, all those of L1 come first, and then L2 and L3."""


class Iterate(NamedTuple):
    """An island's blocks. By phase, `lines` has an entry for each phase, and all fields are set."""

    devices: DeviceBlock
    lines: LineBlock
    root: RootBlock
    mutual: MutualBlock | None = None
    combined: CombinedBlock | None = None
    stacked: StackedLines | None = None

    @property
    def bus_blocks(self) -> list[BusBlock]:
        joining = [self.mutual, self.combined] if self.mutual and self.combined else []
        return [self.lines, self.root, *joining]

    @property
    def blocks(self) -> list[IterateBlock]:
        return [self.devices, *self.bus_blocks]

    def with_blocks(self, blocks: list[Any]) -> "Iterate":
        return Iterate(*blocks, *self[len(blocks) :])

    def copy(self) -> "Iterate":
        return self.with_blocks([block.copy() for block in self.blocks])

    def update(self, problem: IslandProblem, *, keeps_damping: bool) -> None:
        self.devices.update(problem.constraints, keeps_damping=keeps_damping)
        self.update_lines(problem.branches)
        self.root.update(problem.exchange)

    def update_lines(self, branches: Branch) -> None:
        """Keep the changes, and go on from new meter readings."""
        if self.mutual and self.combined:
            stacked = StackedLines.of(branches)
            self.mutual.update(branches)
            self.combined.update(stacked.combination)
            branches = stacked.phases
        self.lines.update(branches)

    def linearise(self) -> list[KktBlock]:
        if self.mutual and self.combined and self.stacked:
            stake = self.mutual.stake
            self.lines.raise_barriers(np.tile(stake, 3))
            self.combined.raise_barriers(stake[..., self.stacked.combined_lines])
        return [block.linearise() for block in self.blocks]

    def share_level(self) -> None:
        """Tell the lines the root's level J."""
        self.lines.level = self.root.level
        if self.combined:
            self.combined.level = self.root.level

    def planned(self) -> Planned:
        loading = self.lines.loading
        if self.combined and self.stacked:
            loading = loading.reshape(*loading.shape[:-1], 3, -1).max(axis=-2)
            np.maximum.at(loading.T, self.stacked.combined_lines, self.combined.loading.T)
        return Planned(loading=loading, voltage_pu=self.lines.voltage_pu)

    def results(self, branches: Branch) -> Sequence[LineResult | ThreePhaseResult]:
        """Each line's result at one time step, as its agent would have it."""
        of_phases = [LineResult._make(each) for each in _by_entry(self.lines.result())]
        phases = branches.phases
        if not (phases and self.mutual and self.combined and self.stacked):
            return of_phases
        count = len(of_phases) // 3
        whole = self.combined.result()
        per_kva: Num = np.transpose(whole.per_kva)
        entries = _by_entry(whole._replace(per_kva=per_kva))
        combined: list[list[tuple[Conductor, CombinedResult]]] = [[] for _ in range(count)]
        for line, name, each in zip(
            self.stacked.combined_lines.tolist(), self.stacked.conductors, entries, strict=True
        ):
            combined[line].append((name, CombinedResult._make(each)))
        voltage_per_kva = np.moveaxis(np.array(self.mutual.voltage_per_kva()), -1, 0).tolist()
        wound = np.flatnonzero(phases.mixed_capacity_kva).tolist()
        windings = {i: winding(phases.clock.item(i), phases.blocks_neutral.item(i)) for i in wound}
        return [
            ThreePhaseResult(of_phases[i::count], combined[i], voltage_per_kva[i], windings.get(i))
            for i in range(count)
        ]


def _by_entry(arrays: Iterable[Any]) -> Iterable[Any]:
    return zip(*(each.tolist() for each in arrays), strict=True)


def first_iterate(problem: IslandProblem, weights: Weights, *, mu: Num) -> Iterate:
    root = RootBlock(problem.exchange, weights, mu=mu)
    devices = DeviceBlock(problem.constraints, weights, mu=mu)
    branches = problem.branches
    place = problem.places()
    if not branches.phases:
        return Iterate(devices, LineBlock(branches, weights, mu=mu, level=root.level, place=place), root)
    stacked = StackedLines.of(branches)
    place = place and place.of_one_phase()
    places = place and end_to_end([place] * 3, len(problem.parents))
    return Iterate(
        devices=devices,
        lines=LineBlock(stacked.phases, weights, mu=mu, level=root.level, place=places),
        root=root,
        mutual=MutualBlock(branches, weights, place=place),
        combined=CombinedBlock(stacked.combination, weights, mu=mu, level=root.level),
        stacked=stacked,
    )


class IslandSolver:
    """Solves one island. Each later solve starts warm, so it must be of the same buses and devices."""

    def __init__(self, problem: IslandProblem) -> None:
        self.iterations = 0
        self.weights = problem.weights()
        self._system = problem.system()
        self._centre: Iterate | None = None
        self._near: Iterate | None = None

    def solve(self, problem: IslandProblem) -> Iterate | None:
        """The optimal iterate, or None if no attempt converges."""
        self.iterations = 0
        final = self._from_near(problem) or self._from_centre(problem)
        if not final:
            self._centre = self._near = None
            return None
        for kept in filter(None, (self._centre, self._near)):
            for block, dispatched in zip(kept.bus_blocks, final.bus_blocks, strict=True):
                block.shift_origin(dispatched.values)
        return final

    def _from_near(self, problem: IslandProblem) -> Iterate | None:
        """Try the near iterate. It is given up once it is jammed against its bounds."""
        if not self._near:
            return None
        iterate = self._near.copy()
        iterate.update(problem, keeps_damping=True)
        control = StepControl(warm=True, lines=len(problem.parents), is_centred=True)
        progress = _progress(iterate)
        is_kept = False
        while progress and (iteration := control.next_iteration(progress)).kind != "solved":
            if control.iterations > MOST_NEAR_STEPS or iteration.primal * iteration.dual < JAMMED:
                progress = None
            else:
                if not is_kept and control.iterations > 1 and iteration.kind == "step" and _is_near(progress):
                    self._near = iterate.copy()
                    is_kept = True
                progress = self._advance(iteration, iterate)
        self.iterations += control.iterations
        return iterate if progress else None

    def _from_centre(self, problem: IslandProblem) -> Iterate | None:
        """Start from the last solve's centre, or else cold."""
        iterate = self._centre
        control = StepControl(warm=iterate is not None, lines=len(problem.parents))
        progress = self._near = None
        if iterate:
            iterate.update(problem, keeps_damping=True)
            progress = _progress(iterate)
        while (iteration := control.next_iteration(progress)).kind not in ("solved", "failed"):
            if iteration.kind == "start":
                iterate = first_iterate(problem, self.weights, mu=iteration.mu * self.weights.strongest_mu)
                self._near = None
            assert iterate
            if iteration.keep:
                self._centre = iterate.copy()
            elif iterate.mutual and not self._near and iteration.kind == "step" and _is_near(progress):
                self._near = iterate.copy()
            progress = self._advance(iteration, iterate)
        self.iterations += control.iterations
        return iterate if iteration.kind == "solved" else None

    def _advance(self, iteration: Iteration, iterate: Iterate) -> Progress | None:
        with np.errstate(all="ignore"):
            return _progress(iterate) if self._apply(iteration, iterate) else None

    def _apply(self, iteration: Iteration, iterate: Iterate) -> bool:
        """Take a Newton step or backtrack. Returns False after a numerical breakdown."""
        blocks = iterate.blocks
        if iteration.kind == "step":
            system = self._system
            steps = system.solve(iterate.linearise(), iteration.mu)
            if steps is None:
                return False
            for block, places in zip(blocks, system.places, strict=True):
                its = steps[places]
                block.set_direction(
                    its.ravel().tolist() if block is iterate.root else list(its), iteration.mu
                )
                block.take_local_step()
        elif iteration.kind == "retake":
            for block in blocks:
                block.take_step(primal=iteration.primal, dual=iteration.dual)
        iterate.share_level()
        return True


def _is_near(progress: Progress | None) -> bool:
    return progress is not None and progress.gap < NEAR_GAP * progress.weight and progress.moved < NEAR_MOVE


def _progress(iterate: Iterate) -> Progress | None:
    progress = reduce(Progress.plus, [block.progress() for block in iterate.blocks])
    return progress if np.isfinite(progress.gap) else None

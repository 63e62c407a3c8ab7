"""The steady state at each of many time steps, under given set-points or at the newton law's optimum.

Steps on the mains are solved as a batch. An island, or a step near a collapse, goes through the plant.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from evengrid.solving.island import AS_PLANNED, IslandLines
from evengrid.solving.optimum import MOST_SOLVES, optimum_of
from evengrid.solving.steady_site import SteadySite
from evengrid.solving.tap_blocking import TapBlocking
from evengrid.studying.devices import DeviceArrays
from evengrid.studying.plant_steps import impose_step, read_step
from evengrid.studying.time_steps import StepResults, StepSetPoints, TimeSteps
from evengrid_grid.arrays import Flags, Indices, Vector
from evengrid_grid.network import Network
from evengrid_grid.newton.batch import solve_at_once
from evengrid_grid.newton.problem import NO_RATING, DeviceConstraints, Exchange, RootPhases
from evengrid_grid.newton.solver import IslandProblem
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.engines.ac.power_flow import PowerFlow
from evengrid_plant.engines.engine import LineEnds, Measurement
from evengrid_plant.equipment import Equipment

NEAR_PLAN = 5e-4
"""A result within all limits is not solved again for a miss of less than this."""
KEPT_SWITCHINGS = 64
IDLE_SIZE = 1e-6
"""A load without demand has this share of all the devices' sizes, so that it stays in the batch."""


class _Metered:
    """The results of some steps, with the flows at both ends of each line that the solver needs."""

    def __init__(self, results: StepResults, measured: Measurement) -> None:
        self.results = results
        self.measured = measured

    def __getitem__(self, rows: Flags) -> "_Metered":
        def of_end(end: LineEnds) -> LineEnds:
            return LineEnds(**{name: values[rows] for name, values in asdict(end).items()})

        results = self.results[rows]
        measured = Measurement(
            from_end=of_end(self.measured.from_end),
            to_end=of_end(self.measured.to_end),
            voltage_pu=results.voltage_pu,
            offset_hz=results.offset_hz,
            phases=self.measured.phases and self.measured.phases[rows],
        )
        return _Metered(results, measured)


class GridConnectedBatch:
    """Solves many steps of one switching state at once, where the mains holds every live island.

    A step for which it finds no result is marked unsettled.
    """

    def __init__(self, equipment: Equipment, devices: DeviceArrays) -> None:
        """`equipment` must be in that switching state, and is not needed afterwards."""
        self._network = equipment.network
        self._devices = devices
        self._flow = PowerFlow(equipment.network, equipment.tap_positions)
        self._flow.switch(equipment.closed)
        online = np.array([each.online for each in equipment.by_id.values()])
        self._mains: list[int] = np.flatnonzero(devices.have_role("grid") & online).tolist()
        roots = devices.buses[self._mains].tolist()
        forest = equipment.forest([bus in roots for bus in range(len(equipment.bus_ids))])
        islands = {buses[0]: buses for buses in forest.islands}
        self._islands = {
            each: IslandLines(equipment, forest, islands[devices.buses[each]]) for each in self._mains
        }
        self._is_movable = online & ~devices.have_role("grid")

    def under(self, steps: TimeSteps, asked: StepSetPoints) -> StepResults:
        return self._metered(steps, asked).results

    def optimal(self, steps: TimeSteps) -> StepResults:
        asked = StepSetPoints.nothing(steps)
        first = self._metered(steps, asked)
        results = first.results
        for mains, lines in self._islands.items():
            is_due = ~self._are_within_limits(steps, first, mains) & ~results.is_unsettled
            movable = np.flatnonzero(self._is_movable & np.isin(self._devices.buses, lines.buses))
            rows = np.flatnonzero(is_due)
            metered = first[is_due]
            for _ in range(MOST_SOLVES):
                if not (len(rows) and len(movable)):
                    break
                problem = self._problem(steps[rows], metered, mains=mains, movable=movable)
                plans = solve_at_once(problem)
                asked.p_kw[np.ix_(rows, movable)] = plans.p_kw
                asked.q_kvar[np.ix_(rows, movable)] = plans.q_kvar
                metered = self._metered(steps[rows], asked[rows])
                metered.results.is_unsettled |= np.isnan(plans.p_kw).any(axis=1)
                results[rows] = metered.results
                miss = lines.off_plan(metered.measured, loading=plans.loading, voltage_pu=plans.voltage_pu)
                enough = np.where(self._are_within_limits(steps[rows], metered, mains), NEAR_PLAN, AS_PLANNED)
                is_due = (miss >= enough) & ~metered.results.is_unsettled
                rows = rows[is_due]
                metered = metered[is_due]
        return results

    def _are_within_limits(self, steps: TimeSteps, metered: _Metered, mains: int) -> Flags:
        """Whether, at each step, the island of this mains is within all its limits."""
        p_kw = metered.results.p_kw[:, mains]
        lines = self._islands[mains]
        aim_kw = lines.policy.mains_aim_kw(Span._make((steps.min_kw[:, mains], steps.max_kw[:, mains])))
        is_inside: Flags = (aim_kw.low <= p_kw) & (p_kw <= aim_kw.high) & lines.are_calm(metered.measured)
        return is_inside

    def _metered(self, steps: TimeSteps, asked: StepSetPoints) -> _Metered:
        devices = self._devices
        is_live = steps.on_mains[:, devices.buses]
        p_kw, q_kvar = (each * is_live for each in devices.delivered(steps, asked))
        injected_kw = devices.by_bus(p_kw) - steps.load_kw
        injected_kvar = devices.by_bus(q_kvar) - steps.load_kvar
        held_pu = {devices.buses.item(each): steps.held_pu[:, each] for each in self._mains}
        if self._network.is_unbalanced:
            by_device_kva = (p_kw + 1j * q_kvar) * np.moveaxis(steps.phase_shares, -1, 0)
            phase_kva = np.stack(list(map(devices.by_bus, by_device_kva)), axis=-1) - steps.phase_load_kva
            flows = self._flow.solve_each(held_pu, p_kw=phase_kva.real, q_kvar=phase_kva.imag)
        else:
            flows = self._flow.solve_each(held_pu, p_kw=injected_kw, q_kvar=injected_kvar)
        for mains, bus in zip(self._mains, held_pu, strict=True):
            taken_kva = self._flow.taken_kva(flows, bus)
            p_kw[:, mains] = taken_kva.real - injected_kw[:, bus]
            q_kvar[:, mains] = taken_kva.imag - injected_kvar[:, bus]
        measured = Measurement(**flows._asdict(), offset_hz=np.zeros(len(steps)))
        results = replace(
            StepResults.blank(self._network, len(steps)),
            p_kw=p_kw,
            q_kvar=q_kvar,
            losses_kw=(flows.from_end.p_kw + flows.to_end.p_kw).sum(axis=1),
            is_unsettled=np.isnan(measured.voltage_pu.sum(axis=1)),
        )
        results.take_measured(slice(None), measured)
        return _Metered(results, measured)

    def _problem(self, steps: TimeSteps, metered: _Metered, *, mains: int, movable: Indices) -> IslandProblem:
        lines = self._islands[mains]
        constraints = self._constraints(steps, metered.results, movable)
        return IslandProblem(
            parents=lines.parents,
            branches=lines.branches(metered.measured),
            device_buses=np.array([lines.place[bus] for bus in self._devices.buses[movable].tolist()]),
            constraints=constraints,
            exchange=Exchange(
                mains=self._network.devices[mains].id,
                metered_kw=metered.results.p_kw[:, [mains]],
                min_kw=steps.min_kw[:, [mains]],
                max_kw=steps.max_kw[:, [mains]],
                margin_kw=lines.policy.mains_margin_kw,
                phases=RootPhases() if self._network.is_unbalanced else None,
            ),
            limit=lines.limit,
            policy=lines.policy,
        )

    def _constraints(self, steps: TimeSteps, results: StepResults, movable: Indices) -> DeviceConstraints:
        """The devices' constraints by step, as `constraints_of` has them for one device on the mains."""
        devices = self._devices
        rated_kva = devices.rated_kva[movable]
        min_kw = steps.min_kw.take(movable, axis=1)
        wish_kvar = steps.wish_kvar.take(movable, axis=1)
        min_kvar = np.where(devices.has_kvar_range[movable], devices.min_kvar[movable], wish_kvar)
        max_kvar = np.where(devices.has_kvar_range[movable], devices.max_kvar[movable], wish_kvar)
        size_kva = np.where(rated_kva > 0, rated_kva, -min_kw)
        size_kva = np.where(size_kva > 0, size_kva, IDLE_SIZE * size_kva.sum(axis=1, keepdims=True).clip(1.0))
        return DeviceConstraints(
            wish_kw=steps.wish_kw.take(movable, axis=1),
            min_kw=min_kw,
            max_kw=steps.max_kw.take(movable, axis=1),
            wish_kvar=wish_kvar.clip(min_kvar, max_kvar),
            min_kvar=min_kvar,
            max_kvar=max_kvar,
            rated_kva=np.where(rated_kva > 0, rated_kva, NO_RATING * size_kva),
            size_kva=size_kva,
            cost_per_kwh=devices.cost_per_kwh[movable],
            kvar_per_kw=devices.kvar_per_kw[movable],
            metered_kw=results.p_kw.take(movable, axis=1),
            metered_kvar=results.q_kvar.take(movable, axis=1) * (rated_kva > 0),
            phase_shares=list(np.moveaxis(steps.phase_shares[:, movable], -1, 0).copy()) or None,
        )


class _Switching(NamedTuple):
    """What is kept of one switching state."""

    batch: GridConnectedBatch | None
    taps: TapBlocking


class SteadyStates:
    """Finds a site's steady states: `under` given set-points, or the `optimal` ones."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.network = Network(site)
        self.devices = DeviceArrays(self.network)
        self._steady = SteadySite(self.network)
        self._switchings: dict[bytes, _Switching] = {}

    def under(self, steps: TimeSteps, asked: StepSetPoints) -> StepResults:
        results = StepResults.blank(self.network, len(steps))
        for batch, rows in self._batches(steps):
            results[rows] = batch.under(steps[rows], asked[rows])
        for row in np.flatnonzero(results.is_unsettled).tolist():
            self._take(steps, row, asked)
            self._steady.settle()
            read_step(self._steady.physics, results, row, is_settled=True)
        return results

    def optimal(self, steps: TimeSteps) -> StepResults:
        results = StepResults.blank(self.network, len(steps))
        for batch, rows in self._batches(steps):
            results[rows] = batch.optimal(steps[rows])
        nothing = StepSetPoints.nothing(steps)
        for row in np.flatnonzero(results.is_unsettled).tolist():
            self._take(steps, row, nothing)
            is_settled = optimum_of(self._steady).converged
            read_step(self._steady.physics, results, row, is_settled=is_settled)
        return results

    def regulated_pu(self, steps: TimeSteps, results: StepResults, *, by_newton: bool) -> Vector:
        """The voltage that each tap changer answers at each step."""
        mean_pu = results.every_voltage_pu.mean(axis=-1)
        voltages_pu: Vector = mean_pu[:, self.network.regulated_buses]
        for key, rows in _by_switching(steps).items() if self.network.tap_changers else ():
            taps = self._switching(key, steps[rows[:1]]).taps
            voltages_pu[rows] = taps.regulated_pu(mean_pu[rows], by_newton=by_newton)
        return voltages_pu

    def _batches(self, steps: TimeSteps) -> Iterator[tuple[GridConnectedBatch, Indices]]:
        """The steps of each switching state, and its batch. Steps with an island are left out."""
        for key, rows in _by_switching(steps).items():
            if batch := self._switching(key, steps[rows[:1]]).batch:
                yield batch, rows

    def _switching(self, key: bytes, step: TimeSteps) -> _Switching:
        if key not in self._switchings:
            if len(self._switchings) == KEPT_SWITCHINGS:
                self._switchings.clear()
            self._take(step, 0, StepSetPoints.nothing(step))
            equipment = self._steady.equipment
            self._switchings[key] = _Switching(self._new_batch(step), TapBlocking(equipment))
        return self._switchings[key]

    def _new_batch(self, step: TimeSteps) -> GridConnectedBatch | None:
        devices = self.devices
        if (
            devices.holding(step) & step.online & ~devices.have_role("grid")
        ).any() or not step.on_mains.any():
            return None
        return GridConnectedBatch(self._steady.equipment, devices)

    def _take(self, steps: TimeSteps, row: int, asked: StepSetPoints) -> None:
        """Set the plant's equipment to one step, with these set-points."""
        for i, device in enumerate(self._steady.equipment.by_id.values()):
            p_kw = asked.p_kw.item(row, i)
            q_kvar = asked.q_kvar.item(row, i)
            device.asked = DeviceSetPoint(
                p_kw=None if np.isnan(p_kw) else p_kw, q_kvar=None if np.isnan(q_kvar) else q_kvar
            )
        impose_step(self._steady.equipment, steps, row)


def _by_switching(steps: TimeSteps) -> dict[bytes, Indices]:
    """The steps of each state of the breakers, the devices' switches and the taps."""
    states = np.hstack([steps.closed, steps.online, steps.taps.astype(np.int8)])
    changes = np.flatnonzero((states[1:] != states[:-1]).any(axis=1)) + 1
    runs = defaultdict(list)
    for rows in np.split(np.arange(len(steps)), changes):
        runs[states[rows[0]].tobytes()].append(rows)
    return {key: np.concatenate(each) for key, each in runs.items()}

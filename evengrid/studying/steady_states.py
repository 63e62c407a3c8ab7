"""The steady state of each of many moments, under given set-points or at the newton law's optimum.

Those on the mains are worked out together. An island, or a moment near a collapse, goes through the plant.
"""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import asdict

from evengrid.solving.island_lines import AS_PLANNED, IslandLines
from evengrid.solving.site_solution import MOST_SOLVES, optimum_of
from evengrid.solving.steady_site import SteadySite
from evengrid.studying.devices import DeviceArrays
from evengrid.studying.time_steps import StepResults, StepSetPoints, TimeSteps
from evengrid_grid.arrays import Flags, Indices
from evengrid_grid.newton.batch_solver import solve_at_once
from evengrid_grid.newton.device_block import Terms
from evengrid_grid.newton.problem import NO_RATING, POWER_MARGIN
from evengrid_grid.newton.root_block import Exchange
from evengrid_grid.newton.solver import IslandProblem
from evengrid_grid.newton.weights import Scale, Weights
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.engines.ac.power_flow import PowerFlow
from evengrid_plant.engines.engine import LineEnds, Measurement
from evengrid_plant.site.equipment import SiteEquipment

# JOINED: The steady states of many moments at once, where the mains holds every island that is live.

NEAR_PLAN = 5e-4
"""A result within all limits is not solved again for a miss of less than this."""
IDLE_SIZE = 1e-6
"""As a share of all the devices' sizes: that of a load without demand, which must not drop out of a batch."""


class _Metered:
    def __init__(self, outcomes: StepResults, measured: Measurement) -> None:
        self.outcomes = outcomes
        self.measured = measured

    def __getitem__(self, rows: Flags) -> "_Metered":
        def of_end(end: LineEnds) -> LineEnds:
            return LineEnds(**{name: values[rows] for name, values in asdict(end).items()})

        outcomes = self.outcomes[rows]
        measured = Measurement(
            from_end=of_end(self.measured.from_end),
            to_end=of_end(self.measured.to_end),
            voltage_pu=outcomes.voltage_pu,
            offset_hz=outcomes.offset_hz,
        )
        return _Metered(outcomes, measured)


class GridConnectedBatch:
    """For one state of the breakers, and of which devices are on. A moment without a result is unsettled."""

    def __init__(self, gear: SiteEquipment, fleet: DeviceArrays, flow: PowerFlow) -> None:
        """`gear` is in that state, and is not needed afterwards."""
        self._site = gear.grid
        self._fleet = fleet
        self._flow = flow
        self._closed = gear.closed.copy()
        online = np.array([each.online for each in gear.by_id.values()])
        self._mains: list[int] = np.flatnonzero(fleet.are("grid") & online).tolist()
        roots = fleet.buses[self._mains].tolist()
        forest = gear.forest([bus in roots for bus in range(len(gear.bus_ids))])
        islands = {buses[0]: buses for buses in forest.islands}
        self._islands = {each: IslandLines(gear, forest, islands[fleet.buses[each]]) for each in self._mains}
        self._is_movable = online & ~fleet.are("grid")

    def under(self, moments: TimeSteps, asked: StepSetPoints) -> StepResults:
        return self._metered(moments, asked).outcomes

    def optimal(self, moments: TimeSteps) -> StepResults:
        asked = StepSetPoints.nothing(moments)
        first = self._metered(moments, asked)
        outcomes = first.outcomes
        for mains, lines in self._islands.items():
            is_due = ~self._are_calm(moments, first, mains) & ~outcomes.is_unsettled
            devices = np.flatnonzero(self._is_movable & np.isin(self._fleet.buses, lines.buses))
            rows = np.flatnonzero(is_due)
            metered = first[is_due]
            for _ in range(MOST_SOLVES):
                if not (len(rows) and len(devices)):
                    break
                problem = self._problem(moments[rows], metered, mains=mains, devices=devices)
                plans = solve_at_once(problem, _weights(problem))
                asked.p_kw[np.ix_(rows, devices)] = plans.p_kw
                asked.q_kvar[np.ix_(rows, devices)] = plans.q_kvar
                metered = self._metered(moments[rows], asked[rows])
                metered.outcomes.is_unsettled |= np.isnan(plans.p_kw).any(axis=1)
                outcomes[rows] = metered.outcomes
                miss = lines.off_plan(metered.measured, loading=plans.loading, voltage_pu=plans.voltage_pu)
                enough = np.where(self._are_calm(moments[rows], metered, mains), NEAR_PLAN, AS_PLANNED)
                is_due = (miss >= enough) & ~metered.outcomes.is_unsettled
                rows = rows[is_due]
                metered = metered[is_due]
        return outcomes

    def _are_calm(self, moments: TimeSteps, metered: _Metered, mains: int) -> Flags:
        p_kw = metered.outcomes.p_kw[:, mains]
        is_within = (moments.min_kw[:, mains] <= p_kw) & (p_kw <= moments.max_kw[:, mains])
        is_calm: Flags = is_within & self._islands[mains].are_calm(metered.measured)
        return is_calm

    def _metered(self, moments: TimeSteps, asked: StepSetPoints) -> _Metered:
        fleet = self._fleet
        is_lit = moments.on_mains[:, fleet.buses]
        p_kw, q_kvar = (each * is_lit for each in fleet.delivered(moments, asked))
        injected_kw = fleet.by_bus(p_kw) - moments.load_kw
        injected_kvar = fleet.by_bus(q_kvar) - moments.load_kvar
        self._flow.switch(self._closed)
        held_pu = {fleet.buses.item(each): moments.held_pu[:, each] for each in self._mains}
        flows = self._flow.solve_each(held_pu, p_kw=injected_kw, q_kvar=injected_kvar)
        for mains, bus in zip(self._mains, held_pu, strict=True):
            taken_kva = self._flow.taken_kva(flows, bus)
            p_kw[:, mains] = taken_kva.real - injected_kw[:, bus]
            q_kvar[:, mains] = taken_kva.imag - injected_kvar[:, bus]
        measured = Measurement(**flows._asdict(), offset_hz=np.zeros(len(moments)))
        outcomes = StepResults(
            p_kw=p_kw,
            q_kvar=q_kvar,
            loading=measured.loading,
            voltage_pu=measured.voltage_pu,
            losses_kw=(flows.from_end.p_kw + flows.to_end.p_kw).sum(axis=1),
            offset_hz=measured.offset_hz,
            is_unsettled=np.isnan(measured.voltage_pu.sum(axis=1)),
        )
        return _Metered(outcomes, measured)

    def _problem(
        self, moments: TimeSteps, metered: _Metered, *, mains: int, devices: Indices
    ) -> IslandProblem:
        lines = self._islands[mains]
        terms = self._terms(moments, metered.outcomes, devices)
        return IslandProblem(
            parents=lines.parents,
            branches=lines.branches(metered.measured),
            device_buses=np.array([lines.place[bus] for bus in self._fleet.buses[devices].tolist()]),
            terms=terms,
            exchange=Exchange(
                mains=self._site.devices[mains].id,
                metered_kw=metered.outcomes.p_kw[:, [mains]],
                min_kw=moments.min_kw[:, [mains]],
                max_kw=moments.max_kw[:, [mains]],
                margin_kw=POWER_MARGIN * terms.size_kva.sum(axis=1, keepdims=True),
            ),
            limit=self._site.control.limit,
        )

    def _terms(self, moments: TimeSteps, outcomes: StepResults, devices: Indices) -> Terms:
        """As `terms_of` has them for one device on the mains."""
        fleet = self._fleet
        rated_kva = fleet.rated_kva[devices]
        min_kw = moments.min_kw.take(devices, axis=1)
        wish_kvar = moments.wish_kvar.take(devices, axis=1)
        min_kvar = np.where(fleet.has_kvar_range[devices], fleet.min_kvar[devices], wish_kvar)
        max_kvar = np.where(fleet.has_kvar_range[devices], fleet.max_kvar[devices], wish_kvar)
        size_kva = np.where(rated_kva > 0, rated_kva, -min_kw)
        size_kva = size_kva.clip(IDLE_SIZE * (size_kva.sum(axis=1).max() or 1.0))
        return Terms(
            wish_kw=moments.wish_kw.take(devices, axis=1),
            min_kw=min_kw,
            max_kw=moments.max_kw.take(devices, axis=1),
            wish_kvar=wish_kvar.clip(min_kvar, max_kvar),
            min_kvar=min_kvar,
            max_kvar=max_kvar,
            rated_kva=np.where(rated_kva > 0, rated_kva, NO_RATING * size_kva),
            size_kva=size_kva,
            cost_per_kwh=fleet.cost_per_kwh[devices],
            kvar_per_kw=fleet.kvar_per_kw[devices],
            metered_kw=outcomes.p_kw.take(devices, axis=1),
            metered_kvar=outcomes.q_kvar.take(devices, axis=1) * (rated_kva > 0),
        )


def _weights(problem: IslandProblem) -> Weights:
    terms = problem.terms
    scale = Scale(
        size_kva=float(terms.size_kva.sum(axis=1).max()),
        lines=len(problem.parents),
        cheapest=float(terms.cost_per_kwh.min()),
        dearest=float(terms.cost_per_kwh.max()),
    )
    return Weights(scale, limit=problem.limit)


class SteadyStates:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.fleet = DeviceArrays(site)
        self._steady = SteadySite(site)
        self._flow = PowerFlow(site)
        self._wirings: dict[bytes, GridConnectedBatch | None] = {}

    def under(self, moments: TimeSteps, asked: StepSetPoints) -> StepResults:
        outcomes = self._unsettled(moments)
        for on_mains, rows in self._by_wiring(moments):
            outcomes[rows] = on_mains.under(moments[rows], asked[rows])
        for row in np.flatnonzero(outcomes.is_unsettled).tolist():
            self._take(moments, row, asked)
            self._steady.settle()
            self._read(outcomes, row, is_settled=True)
        return outcomes

    def optimal(self, moments: TimeSteps) -> StepResults:
        outcomes = self._unsettled(moments)
        for on_mains, rows in self._by_wiring(moments):
            outcomes[rows] = on_mains.optimal(moments[rows])
        nothing = StepSetPoints.nothing(moments)
        for row in np.flatnonzero(outcomes.is_unsettled).tolist():
            self._take(moments, row, nothing)
            self._read(outcomes, row, is_settled=optimum_of(self._steady).converged)
        return outcomes

    def _unsettled(self, moments: TimeSteps) -> StepResults:
        outcomes = StepResults.blank(self.site, len(moments))
        outcomes.is_unsettled[:] = True
        return outcomes

    def _by_wiring(self, moments: TimeSteps) -> Iterator[tuple[GridConnectedBatch, Indices]]:
        """Leaves out the moments that have an island."""
        states = np.hstack([moments.closed, moments.online])
        changes = np.flatnonzero((states[1:] != states[:-1]).any(axis=1)) + 1
        for rows in np.split(np.arange(len(moments)), changes):
            first = rows.item(0)
            key = states[first].tobytes()
            if key not in self._wirings:
                self._wirings[key] = self._on_mains(moments[rows[:1]])
            if on_mains := self._wirings[key]:
                yield on_mains, rows

    def _on_mains(self, moment: TimeSteps) -> GridConnectedBatch | None:
        fleet = self.fleet
        if (fleet.holding(moment) & moment.online & ~fleet.are("grid")).any() or not moment.on_mains.any():
            return None
        self._take(moment, 0, StepSetPoints.nothing(moment))
        return GridConnectedBatch(self._steady.gear, fleet, self._flow)

    def _take(self, moments: TimeSteps, row: int, asked: StepSetPoints) -> None:
        steady = self._steady
        gear = steady.gear
        gear.closed[:] = moments.closed[row]
        gear.load_kw[:] = moments.load_kw[row]
        gear.load_kvar[:] = moments.load_kvar[row]
        for i, part in enumerate(self.site.devices):
            p_kw = asked.p_kw.item(row, i)
            q_kvar = asked.q_kvar.item(row, i)
            gear.by_id[part.id].asked = DeviceSetPoint(
                p_kw=None if np.isnan(p_kw) else p_kw, q_kvar=None if np.isnan(q_kvar) else q_kvar
            )
            steady.offer(
                part,
                range_kw=Span(low=moments.min_kw.item(row, i), high=moments.max_kw.item(row, i)),
                wish_kva=complex(moments.wish_kw[row, i], moments.wish_kvar[row, i]),
                soc=moments.soc.item(row, i),
                voltage_pu=moments.held_pu.item(row, i),
                online=moments.online.item(row, i),
            )

    def _read(self, outcomes: StepResults, row: int, *, is_settled: bool) -> None:
        measured = self._steady.measured
        delivered = [each.delivered for each in self._steady.gear.by_id.values()]
        outcomes.p_kw[row] = [each.p_kw for each in delivered]
        outcomes.q_kvar[row] = [each.q_kvar for each in delivered]
        outcomes.loading[row] = measured.loading
        outcomes.voltage_pu[row] = measured.voltage_pu
        outcomes.losses_kw[row] = measured.losses_kw
        outcomes.offset_hz[row] = measured.offset_hz[np.abs(measured.offset_hz).argmax()]
        outcomes.is_unsettled[row] = not is_settled

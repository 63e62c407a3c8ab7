"""The steady state of each of many moments, under given set-points or at the newton law's optimum.

Those on the mains are worked out together. An island, or a moment near a collapse, goes through the plant.
"""

from collections.abc import Iterator

import numpy as np

from evengrid.solving.site_solution import optimum_of
from evengrid.solving.steady_site import SteadySite
from evengrid.studying.fleet import Fleet
from evengrid.studying.moments import Asked, Moments, Outcomes
from evengrid.studying.on_mains import OnMains
from evengrid_grid.arrays import Indices
from evengrid_grid.numeric import Span
from evengrid_grid.schema.site import Site
from evengrid_grid.state import DeviceSetPoint
from evengrid_plant.engines.ac.power_flow import PowerFlow


class SteadyStates:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.fleet = Fleet(site)
        self._steady = SteadySite(site)
        self._flow = PowerFlow(site)
        self._wirings: dict[bytes, OnMains | None] = {}

    def under(self, moments: Moments, asked: Asked) -> Outcomes:
        outcomes = self._unsettled(moments)
        for on_mains, rows in self._by_wiring(moments):
            outcomes[rows] = on_mains.under(moments[rows], asked[rows])
        for row in np.flatnonzero(outcomes.is_unsettled).tolist():
            self._take(moments, row, asked)
            self._steady.settle()
            self._read(outcomes, row, is_settled=True)
        return outcomes

    def optimal(self, moments: Moments) -> Outcomes:
        outcomes = self._unsettled(moments)
        for on_mains, rows in self._by_wiring(moments):
            outcomes[rows] = on_mains.optimal(moments[rows])
        nothing = Asked.nothing(moments)
        for row in np.flatnonzero(outcomes.is_unsettled).tolist():
            self._take(moments, row, nothing)
            self._read(outcomes, row, is_settled=optimum_of(self._steady).converged)
        return outcomes

    def _unsettled(self, moments: Moments) -> Outcomes:
        outcomes = Outcomes.blank(self.site, len(moments))
        outcomes.is_unsettled[:] = True
        return outcomes

    def _by_wiring(self, moments: Moments) -> Iterator[tuple[OnMains, Indices]]:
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

    def _on_mains(self, moment: Moments) -> OnMains | None:
        fleet = self.fleet
        if (fleet.holding(moment) & moment.online & ~fleet.are("grid")).any() or not moment.on_mains.any():
            return None
        self._take(moment, 0, Asked.nothing(moment))
        return OnMains(self._steady.gear, fleet, self._flow)

    def _take(self, moments: Moments, row: int, asked: Asked) -> None:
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

    def _read(self, outcomes: Outcomes, row: int, *, is_settled: bool) -> None:
        measured = self._steady.measured
        delivered = [each.delivered for each in self._steady.gear.by_id.values()]
        outcomes.p_kw[row] = [each.p_kw for each in delivered]
        outcomes.q_kvar[row] = [each.q_kvar for each in delivered]
        outcomes.loading[row] = measured.loading
        outcomes.voltage_pu[row] = measured.voltage_pu
        outcomes.losses_kw[row] = measured.losses_kw
        outcomes.offset_hz[row] = measured.offset_hz[np.abs(measured.offset_hz).argmax()]
        outcomes.is_unsettled[row] = not is_settled

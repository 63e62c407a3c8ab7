"""A site's snapshots, as its page is sent them."""

from collections.abc import Sequence
from typing import Any

from evengrid.dashboard.reasons import Explanation, account_of
from evengrid.dashboard.site_description import site_description
from evengrid.dashboard.views import (
    Best,
    Findings,
    Moment,
    PageView,
    Severity,
    SiteSample,
    rounded,
    worst_among,
)
from evengrid.solving.optimum import optimum_at
from evengrid.solving.site_solution import SiteSolution
from evengrid_broker.protocol.telemetry import Summary
from evengrid_grid.limits import OVERLOAD, excess_pu
from evengrid_grid.points import site_point
from evengrid_grid.schema.site import Site
from evengrid_grid.state import AcState, State


class SiteBest(Best, frozen=True):
    """With what the "Why" panel needs. A moment holds the plain `Best` alone."""

    solution: SiteSolution
    account: Explanation


class SiteView(PageView):
    is_slow_to_solve = True

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.site = site
        self._bands_pu = site.bands_pu
        self._index = {bus.id: i for i, bus in enumerate(site.buses)}

    def description(self) -> dict[str, Any]:
        return super().description() | site_description(self.site)

    def fits(self, plant: State, state: Summary) -> bool:
        site = self.site
        if not (plant.ac and state.ac and super().fits(plant, state)):
            return False
        ac = plant.ac
        voltages_pu = state.ac.voltages_pu
        return (
            all(len(each) == len(site.lines) for each in (ac.loadings, ac.flows_kvar, ac.currents_a))
            and all(len(each) == len(site.buses) for each in (ac.voltages_pu, ac.loads_kvar))
            and [each.kind for each in ac.devices] == [part.kind for part in site.devices]
            and list(state.ac.devices)
            == [part.id for n, part in enumerate(site.devices) if n not in ac.gaps.devices]
            and set(state.ac.out_of_band) <= voltages_pu.keys() <= self._index.keys()
            # A file with wider bands than the plant's would show a violation as healthy.
            and all(
                excess_pu(voltages_pu[bus], self._bands_pu[self._index[bus]]) for bus in state.ac.out_of_band
            )
        )

    def problem_of(self, plant: State) -> tuple[object, ...]:
        ac = _ac(plant)
        offers = [
            (each.online, each.wish_kw, each.wish_kvar, each.min_kw, each.max_kw) for each in ac.devices
        ]
        devices = zip(self.site.devices, ac.devices, strict=True)
        held_pu = [rounded(ac.voltages_pu[self._index[part.bus]]) for part, each in devices if each.forming]
        return (*super().problem_of(plant), plant.energised, ac.loads_kvar, offers, held_pu)

    def optimum(self, plant: State) -> SiteBest | None:
        """A dark site is solved too: one that has collapsed may come up with its devices at their least."""
        best = optimum_at(self.site, plant)
        assert isinstance(best, SiteSolution)
        if not best.converged:
            return None
        return SiteBest(
            loading=best.max_loading,
            setpoints_kw=[best.setpoints_kw.get(bus.id) for bus in self.site.buses],
            solution=best,
            account=account_of(best),
        )

    def moment(self, plant: State, estimates: list[float | None], optimum: Best | None) -> Moment:
        loadings = {k: each for k, each in enumerate(_ac(plant).loadings) if self._is_live(plant, k)}
        if _ac(plant).gaps.lines and max(loadings.values(), default=0.0) <= OVERLOAD:
            loadings = {}  # the highest is not known
        # An optimum that lags may be of a dark site, whose loading of 0 is nothing to aim for.
        shown = optimum if loadings and optimum and optimum.loading else None
        worst = worst_among(loadings)
        return Moment(
            plant=plant,
            estimates=estimates,
            worst=worst,
            worst_uncontrollable=None,
            highest=worst,
            frequency_hz=self._frequency_hz(plant),
            optimum=Best(shown.loading, shown.setpoints_kw) if shown else None,
        )

    def sample(self, moment: Moment) -> SiteSample:
        plant = moment.plant
        ac = _ac(plant)
        wishes_kw: list[float | None] = []
        setpoints_kw: list[float | None] = []
        for part, each in zip(self.site.devices, ac.devices, strict=True):
            has_plan = each.online and each.kind != "grid" and plant.energised[self._index[part.bus]]
            wishes_kw.append(round(each.wish_kw, 3) if has_plan else None)
            setpoints_kw.append(round(each.setpoint_kw, 3) if has_plan else None)
        return SiteSample(
            t_s=plant.t_s,
            worst=rounded(moment.worst.loading if moment.worst else None),
            optimum=rounded(moment.optimum.loading if moment.optimum else None),
            frequency_hz=rounded(moment.frequency_hz),
            dark_buses=plant.energised.count(False),
            voltages_pu=[round(each, 5) if each else None for each in ac.voltages_pu],
            wishes_kw=wishes_kw,
            setpoints_kw=setpoints_kw,
            outputs_kw=[
                None if n in ac.gaps.devices else round(each.p_kw, 3) for n, each in enumerate(ac.devices)
            ],
            socs=[
                None if each.soc is None else round(each.soc, 4)
                for each in ac.devices
                if each.kind == "battery"
            ],
        )

    def findings(self, plant: State, dark_reasons: Sequence[str]) -> Findings:
        return findings_of(self.site, plant, dark_reasons=dark_reasons)

    @property
    def severities(self) -> list[Severity]:
        nominal_hz = self.site.frequency_hz
        return [
            lambda plant: (max(_ac(plant).loadings, default=0.0),),
            lambda plant: (plant.energised.count(False),),
            lambda plant: (self._beyond_limit_pu(plant, upper=True),),
            lambda plant: (self._beyond_limit_pu(plant, upper=False),),
            lambda plant: (abs((self._frequency_hz(plant) or nominal_hz) - nominal_hz),),
            lambda plant: (_beyond_mains_limit_kw(plant),),
        ]

    def _beyond_limit_pu(self, plant: State, *, upper: bool) -> float:
        """Negative while every live bus is inside."""
        buses = zip(_ac(plant).voltages_pu, self._bands_pu, strict=True)
        return max((pu - band.high if upper else band.low - pu for pu, band in buses if pu), default=-1.0)


def findings_of(site: Site, plant: State, *, dark_reasons: Sequence[str]) -> Findings:
    point = site_point(site, plant)
    loadings = [line.loading for line in point.lines]
    overloaded = [k for k, loading in enumerate(loadings) if loading > OVERLOAD]
    buses = {bus.id: i for i, bus in enumerate(site.buses)}
    devices = {device.id: n for n, device in enumerate(site.devices)}
    return Findings(
        overloaded=sorted(overloaded, key=lambda k: -round(loadings[k], 6)),
        out_of_band=[buses[name] for name in point.out_of_band],
        beyond_limits=[devices[name] for name in point.beyond_limits],
        frequency_alarming=point.is_frequency_alarming,
        dark_reasons=list(dark_reasons),
        curtailed_kw=point.curtailed_kw,
        dimmed_kw=point.dimmed_kw,
    )


def _beyond_mains_limit_kw(plant: State) -> float:
    mains = [each for each in _ac(plant).devices if each.kind == "grid"]
    return max((max(each.p_kw - each.max_kw, each.min_kw - each.p_kw) for each in mains), default=0.0)


def _ac(plant: State) -> AcState:
    assert plant.ac
    return plant.ac

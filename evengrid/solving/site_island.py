"""One live island of a site as the newton law's problem, and a solved problem as set-points with reasons."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from evengrid.solving.island_lines import AS_PLANNED, IslandLines, columns_of
from evengrid.solving.own_parts import own_device
from evengrid_grid.newton.line_block import LineResult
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
from evengrid_grid.newton.problem import (
    POWER_MARGIN,
    DeviceConstraints,
    Exchange,
    constraints_of,
    setpoint_for,
)
from evengrid_grid.newton.solver import IslandProblem, Iterate
from evengrid_grid.schema.forest import Forest
from evengrid_grid.state import DeviceReading, DeviceSetPoint
from evengrid_plant.devices.site_device import SimulatedDevice
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.site.equipment import SiteEquipment


class SiteIsland:
    def __init__(self, gear: SiteEquipment, forest: Forest, buses: list[int]) -> None:
        """`buses` are one of the forest's islands, which is rooted where the voltage is held."""
        self._lines = IslandLines(gear, forest, buses)
        self.buses = self._lines.buses
        self._site = gear.grid
        self._place = self._lines.place
        self._devices = [each for each in gear.by_id.values() if each.bus in self._place]
        self._nameplates = [own_device(each.part) for each in self._devices]
        formers = [each for each in self._devices if each.holds_island]
        self._leader = max(formers, key=lambda each: (each.part.kind == "grid", each.part.size_kva))
        self.on_mains = self._leader.part.kind == "grid"

    def is_calm(self, measured: Measurement) -> bool:
        """It is on the mains and within all its limits, so that no device need move."""
        mains = self._leader.reading()
        is_within = self.on_mains and mains.min_kw <= mains.p_kw <= mains.max_kw
        return is_within and bool(self._lines.are_calm(measured))

    def problem(self, measured: Measurement) -> IslandProblem | None:
        """None if no device has anything to offer."""
        self._offering: list[SimulatedDevice] = []
        self._readings: list[DeviceReading] = []
        rows = []
        names = [each.name for each in fields(DeviceConstraints)]
        for device, nameplate in zip(self._devices, self._nameplates, strict=True):
            reading = device.reading()
            terms = constraints_of(nameplate, reading, on_mains=self.on_mains, leads=device is self._leader)
            if terms:
                self._offering.append(device)
                self._readings.append(reading)
                rows.append([getattr(terms, name) for name in names])
        if not rows:
            return None
        terms = DeviceConstraints(**columns_of(names, rows))
        return IslandProblem(
            parents=self._lines.parents,
            branches=self._lines.branches(measured),
            device_buses=np.array([self._place[each.bus] for each in self._offering], dtype=np.intp),
            terms=terms,
            exchange=self._exchange(margin_kw=POWER_MARGIN * float(terms.size_kva.sum())),
            limit=self._site.control.limit,
        )

    @property
    def offering(self) -> list[str]:
        """The devices of the last problem, in its order."""
        return [each.part.id for each in self._offering]

    def _exchange(self, *, margin_kw: float) -> Exchange:
        if not self.on_mains:
            return Exchange()
        mains = self._leader.reading()
        return Exchange(
            mains=self._leader.part.id,
            metered_kw=mains.p_kw,
            min_kw=mains.min_kw,
            max_kw=mains.max_kw,
            margin_kw=margin_kw,
        )

    def setpoints(self, iterate: Iterate) -> dict[str, DeviceSetPoint]:
        powers = zip(
            self._readings, iterate.devices.p_kw.tolist(), iterate.devices.q_kvar.tolist(), strict=True
        )
        setpoints = [setpoint_for(reading, p_kw=p_kw, q_kvar=q_kvar) for reading, p_kw, q_kvar in powers]
        return {device.part.id: each for device, each in zip(self._offering, setpoints, strict=True)}

    def is_as_planned(self, iterate: Iterate, measured: Measurement) -> bool:
        planned = iterate.lines.result()
        miss = self._lines.off_plan(measured, loading=planned.loading, voltage_pu=planned.voltage_pu)
        return bool(miss < AS_PLANNED)

    def reasons(self, iterate: Iterate) -> tuple[list[Binding], list[Yield]]:
        site = self._site
        bands_pu = site.bands_pu
        parents = self._lines.parents.tolist()
        results = map(LineResult._make, zip(*(each.tolist() for each in iterate.lines.result()), strict=True))
        root = RootMultipliers(iterate.root)
        accounts: dict[int, BusMultipliers] = {}
        pressures: list[LimitMultiplier | None] = [None] * len(self.buses)
        for i, result in enumerate(results):
            if pressures[i] or result.line_binds or result.highest_binds or result.lowest_binds:
                bus = self.buses[i]
                line = site.lines[self._lines.uplinks[i]].name
                band_pu = bands_pu[bus]
                accounts[i] = BusMultipliers(
                    result, bus=site.buses[bus].id, line=line, band_pu=band_pu, limit=site.control.limit
                )
                pressures[i] = largest_multiplier([pressures[i], accounts[i].largest])
                pressures[parents[i]] = largest_multiplier([pressures[parents[i]], pressures[i]])
        causes: list[Sequence[ShadowPrice]] = [root.shadow_prices()] * len(self.buses)
        for i in reversed(range(len(parents))):
            above = causes[parents[i]]
            causes[i] = accounts[i].shadow_prices(above, pressures[i]) if i in accounts else above
        bindings = [each for account in reversed(accounts.values()) for each in account.bindings]
        return root.bindings + bindings, self._yields(iterate, causes)

    def _yields(self, iterate: Iterate, causes: list[Sequence[ShadowPrice]]) -> list[Yield]:
        yields = []
        powers = zip(iterate.devices.p_kw.tolist(), iterate.devices.q_kvar.tolist(), strict=True)
        for device, reading, (p_kw, q_kvar) in zip(self._offering, self._readings, powers, strict=True):
            kw = p_kw - reading.wish_kw
            kvar = q_kvar - reading.wish_kvar
            if kw or kvar:
                limits = limits_behind(causes[self._place[device.bus]], kw=kw, kvar=kvar)
                yields.append(Yield(device.part.id, reading.kind, kw, kvar, limits))
        return [each for each in yields if each.is_worth_telling]

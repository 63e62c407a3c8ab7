"""One live island of a site as the newton law's problem, and a solved problem as set-points with reasons."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from msgspec import structs

from evengrid.solving.own_parts import own_device, own_line
from evengrid_agents.config import OwnLine
from evengrid_agents.laws.newton.terms import (
    LOADING_MARGIN,
    POWER_MARGIN,
    VOLTAGE_MARGIN_PU,
    BusData,
    Flow,
    branch_of,
    setpoint_for,
    terms_of,
)
from evengrid_broker.protocol.messages import DeviceReading, DeviceSetPoint
from evengrid_grid.model.forest import Forest
from evengrid_grid.model.site.limits import VOLTAGE_ROUNDING_PU
from evengrid_grid.model.steady_state import OVERLOAD
from evengrid_grid.newton.accounts import BusAccount, RootAccount
from evengrid_grid.newton.device_block import Terms
from evengrid_grid.newton.line_block import LineResult
from evengrid_grid.newton.reasons import Binding, Cause, Pressure, Yield, hardest, limits_behind
from evengrid_grid.newton.root_block import Exchange
from evengrid_grid.optimum.by_newton import IslandProblem, Iterate
from evengrid_grid.sweeps.balance import Span
from evengrid_plant.devices.site_device import SiteDevice
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.site.equipment import SiteEquipment

AS_PLANNED = 1e-5
"""Of a loading; a tenth of it of a voltage in pu."""


class SiteIsland:
    def __init__(self, gear: SiteEquipment, forest: Forest, buses: list[int]) -> None:
        """`buses` are one of the forest's islands, which is rooted where the voltage is held."""
        site = gear.grid
        self.buses = buses[::-1]
        """Children first, as the problem numbers them."""
        self._site = site
        below = self.buses[:-1]
        place = {bus: i for i, bus in enumerate(self.buses)}
        self._below = np.array(below, dtype=np.intp)
        self._parents = np.array([place[forest.parent[bus]] for bus in below], dtype=np.intp)
        self._lines = np.array([forest.uplink[bus] for bus in below], dtype=np.intp)
        self._is_from_end = gear.from_buses[self._lines] == self._below
        self._devices = [each for each in gear.by_id.values() if each.bus in place]
        self._place = place
        self._nameplates = [own_device(each.part) for each in self._devices]
        formers = [each for each in self._devices if each.holds_island]
        self._leader = max(formers, key=lambda each: (each.part.kind == "grid", each.part.size_kva))
        self.on_mains = self._leader.part.kind == "grid"
        self._bands_pu = site.bands_pu
        self.band_pu = Span(*np.array(self._bands_pu)[below].reshape(-1, 2).T)
        self._describe_lines(gear, forest)

    def _describe_lines(self, gear: SiteEquipment, forest: Forest) -> None:
        site = self._site
        kv = site.voltages_kv
        circuits = gear.circuits
        below = self.buses[:-1]
        rows = []
        rated_a = []
        for bus, k, is_from_end in zip(below, self._lines.tolist(), self._is_from_end.tolist(), strict=True):
            circuit = circuits[k]
            line = own_line(
                "", circuit, is_from_end=is_from_end, own_kv=kv[bus], far_kv=kv[forest.parent[bus]]
            )
            rows.append(structs.astuple(line)[1:])
            rated_a.append(circuit.from_rated_a if is_from_end else circuit.to_rated_a)
        names = OwnLine.__struct_fields__[1:]
        self._line = OwnLine(name="", **_columns(names, rows))
        is_controllable = gear.supplying.tolist()
        for bus in below:
            is_controllable[forest.parent[bus]] |= is_controllable[bus]
        self._bus = BusData(
            voltage_kv=np.array(kv)[self._below],
            shunt_kw=np.array([site.buses[bus].shunt_kw for bus in below]),
            shunt_kvar=np.array([site.buses[bus].shunt_kvar for bus in below]),
            rated_a=np.array(rated_a),
            is_controllable=np.array(is_controllable)[self._below],
        )

    def is_calm(self, measured: Measurement) -> bool:
        """It is on the mains and within all its limits, so that no device need move."""
        limit = min(self._site.control.limit, 1.0)
        voltage_pu = measured.voltage_pu[self._below]
        mains = self._leader.reading()
        return bool(
            self.on_mains
            and limit
            and mains.min_kw <= mains.p_kw <= mains.max_kw
            and (measured.loading[self._lines] <= limit * OVERLOAD).all()
            and (voltage_pu >= self.band_pu.low - VOLTAGE_ROUNDING_PU).all()
            and (voltage_pu <= self.band_pu.high + VOLTAGE_ROUNDING_PU).all()
        )

    def problem(self, measured: Measurement) -> IslandProblem | None:
        """None if no device has anything to offer."""
        self._offering: list[SiteDevice] = []
        self._readings: list[DeviceReading] = []
        rows = []
        names = [each.name for each in fields(Terms)]
        for device, nameplate in zip(self._devices, self._nameplates, strict=True):
            reading = device.reading()
            terms = terms_of(nameplate, reading, on_mains=self.on_mains, leads=device is self._leader)
            if terms:
                self._offering.append(device)
                self._readings.append(reading)
                rows.append([getattr(terms, name) for name in names])
        if not rows:
            return None
        terms = Terms(**_columns(names, rows))
        band_pu = Span(low=self.band_pu.low + VOLTAGE_MARGIN_PU, high=self.band_pu.high - VOLTAGE_MARGIN_PU)
        flow = self._flow(measured)
        return IslandProblem(
            parents=self._parents,
            branches=branch_of(self._bus, self._line, flow, band_pu=band_pu, loading_margin=LOADING_MARGIN),
            device_buses=np.array([self._place[each.bus] for each in self._offering], dtype=np.intp),
            terms=terms,
            exchange=self._exchange(margin_kw=POWER_MARGIN * float(terms.size_kva.sum())),
            limit=self._site.control.limit,
        )

    @property
    def offering(self) -> list[str]:
        """The devices of the last problem, in its order."""
        return [each.part.id for each in self._offering]

    def _flow(self, measured: Measurement) -> Flow:
        def at_own_end(name: str) -> Any:
            from_end = getattr(measured.from_end, name)[self._lines]
            return np.where(self._is_from_end, from_end, getattr(measured.to_end, name)[self._lines])

        return Flow(
            export_kw=at_own_end("p_kw"),
            export_kvar=at_own_end("q_kvar"),
            loading=measured.loading[self._lines],
            voltage_pu=measured.voltage_pu[self._below],
        )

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
        return bool(
            (np.abs(measured.loading[self._lines] - planned.loading) < AS_PLANNED).all()
            and (np.abs(measured.voltage_pu[self._below] - planned.voltage_pu) < AS_PLANNED / 10).all()
        )

    def reasons(self, iterate: Iterate) -> tuple[list[Binding], list[Yield]]:
        site = self._site
        parents = self._parents.tolist()
        results = map(LineResult._make, zip(*(each.tolist() for each in iterate.lines.result()), strict=True))
        root = RootAccount(iterate.root)
        accounts: dict[int, BusAccount] = {}
        pressures: list[Pressure | None] = [None] * len(self.buses)
        for i, result in enumerate(results):
            if pressures[i] or result.line_binds or result.highest_binds or result.lowest_binds:
                bus = self.buses[i]
                line = site.lines[self._lines[i]].name
                band_pu = self._bands_pu[bus]
                accounts[i] = BusAccount(
                    result, bus=site.buses[bus].id, line=line, band_pu=band_pu, limit=site.control.limit
                )
                pressures[i] = hardest([pressures[i], accounts[i].pressure])
                pressures[parents[i]] = hardest([pressures[parents[i]], pressures[i]])
        causes: list[Sequence[Cause]] = [root.causes()] * len(self.buses)
        for i in reversed(range(len(parents))):
            above = causes[parents[i]]
            causes[i] = accounts[i].causes(above, pressures[i]) if i in accounts else above
        bindings = [each for account in reversed(accounts.values()) for each in account.bindings]
        return root.bindings + bindings, self._yields(iterate, causes)

    def _yields(self, iterate: Iterate, causes: list[Sequence[Cause]]) -> list[Yield]:
        yields = []
        powers = zip(iterate.devices.p_kw.tolist(), iterate.devices.q_kvar.tolist(), strict=True)
        for device, reading, (p_kw, q_kvar) in zip(self._offering, self._readings, powers, strict=True):
            kw = p_kw - reading.wish_kw
            kvar = q_kvar - reading.wish_kvar
            if kw or kvar:
                limits = limits_behind(causes[self._place[device.bus]], kw=kw, kvar=kvar)
                yields.append(Yield(device.part.id, reading.kind, kw, kvar, limits))
        return [each for each in yields if each.is_worth_telling]


def _columns(names: Sequence[str], rows: Sequence[Sequence[float]]) -> dict[str, Any]:
    """An array for each field, which the law's formulas take in place of a float."""
    table = np.array(rows, dtype=float).reshape(-1, len(names))
    return dict(zip(names, np.ascontiguousarray(table.T), strict=True))

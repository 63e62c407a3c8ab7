"""The buses and lines of one live island as the newton law's solve takes them.

A measurement may be of one moment, or have a row for each of many.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import structs

from evengrid.solving.own_parts import own_line
from evengrid_grid.arrays import Vector
from evengrid_grid.limits import OVERLOAD, VOLTAGE_ROUNDING_PU
from evengrid_grid.newton.problem import (
    LOADING_MARGIN,
    VOLTAGE_MARGIN_PU,
    Branch,
    BusParameters,
    LineMetering,
    LineParameters,
    branch_of,
)
from evengrid_grid.numeric import Span
from evengrid_grid.schema.forest import Forest
from evengrid_plant.engines.engine import Measurement
from evengrid_plant.site.equipment import SiteEquipment

AS_PLANNED = 1e-5


class IslandLines:
    def __init__(self, gear: SiteEquipment, forest: Forest, buses: list[int]) -> None:
        """`buses` are one of the forest's islands, which is rooted where the voltage is held."""
        self.buses = buses[::-1]
        """Children first, as the problem numbers them."""
        self.place = {bus: i for i, bus in enumerate(self.buses)}
        below = self.buses[:-1]
        self.parents = np.array([self.place[forest.parent[bus]] for bus in below], dtype=np.intp)
        self.uplinks = np.array([forest.uplink[bus] for bus in below], dtype=np.intp)
        self._site = gear.grid
        self._below = np.array(below, dtype=np.intp)
        self._is_from_end = gear.from_buses[self.uplinks] == self._below
        self._band_pu = Span(*np.array(gear.grid.bands_pu)[below].reshape(-1, 2).T)
        self._describe_lines(gear, forest)

    def _describe_lines(self, gear: SiteEquipment, forest: Forest) -> None:
        site = self._site
        kv = site.voltages_kv
        circuits = gear.circuits
        below = self.buses[:-1]
        rows = []
        rated_a = []
        for bus, k, is_from_end in zip(below, self.uplinks.tolist(), self._is_from_end.tolist(), strict=True):
            circuit = circuits[k]
            line = own_line(
                "", circuit, is_from_end=is_from_end, own_kv=kv[bus], far_kv=kv[forest.parent[bus]]
            )
            rows.append(structs.astuple(line)[1:])
            rated_a.append(circuit.from_rated_a if is_from_end else circuit.to_rated_a)
        names = LineParameters.__struct_fields__[1:]
        self._line = LineParameters(name="", **columns_of(names, rows))
        is_controllable = gear.supplying.tolist()
        for bus in below:
            is_controllable[forest.parent[bus]] |= is_controllable[bus]
        self._bus = BusParameters(
            voltage_kv=np.array(kv)[self._below],
            shunt_kw=np.array([site.buses[bus].shunt_kw for bus in below]),
            shunt_kvar=np.array([site.buses[bus].shunt_kvar for bus in below]),
            rated_a=np.array(rated_a),
            is_controllable=np.array(is_controllable)[self._below],
        )

    def are_calm(self, measured: Measurement) -> Any:
        """By moment: no loading and no voltage calls for a move."""
        limit = min(self._site.control.limit, 1.0)
        voltage_pu = measured.voltage_pu[..., self._below]
        is_calm = (
            (measured.loading[..., self.uplinks] <= limit * OVERLOAD)
            & (voltage_pu >= self._band_pu.low - VOLTAGE_ROUNDING_PU)
            & (voltage_pu <= self._band_pu.high + VOLTAGE_ROUNDING_PU)
        )
        return is_calm.all(axis=-1) & (limit > 0)

    def off_plan(self, measured: Measurement, *, loading: Vector, voltage_pu: Vector) -> Any:
        """By moment: the largest miss of a loading, or ten times that of a voltage in pu."""
        misses = np.maximum(
            np.abs(measured.loading[..., self.uplinks] - loading),
            10 * np.abs(measured.voltage_pu[..., self._below] - voltage_pu),
        )
        return misses.max(axis=-1, initial=0.0)

    def branches(self, measured: Measurement) -> Branch:
        band_pu = Span(low=self._band_pu.low + VOLTAGE_MARGIN_PU, high=self._band_pu.high - VOLTAGE_MARGIN_PU)
        flow = self._flow(measured)
        return branch_of(self._bus, self._line, flow, band_pu=band_pu, loading_margin=LOADING_MARGIN)

    def _flow(self, measured: Measurement) -> LineMetering:
        def at_own_end(name: str) -> Any:
            from_end = getattr(measured.from_end, name).take(self.uplinks, axis=-1)
            to_end = getattr(measured.to_end, name).take(self.uplinks, axis=-1)
            return np.where(self._is_from_end, from_end, to_end)

        return LineMetering(
            export_kw=at_own_end("p_kw"),
            export_kvar=at_own_end("q_kvar"),
            loading=measured.loading.take(self.uplinks, axis=-1),
            voltage_pu=measured.voltage_pu.take(self._below, axis=-1),
        )


def columns_of(names: Sequence[str], rows: Sequence[Sequence[float]]) -> dict[str, Any]:
    """An array for each field, which the law's formulas take in place of a float."""
    table = np.array(rows, dtype=float).reshape(-1, len(names))
    return dict(zip(names, np.ascontiguousarray(table.T), strict=True))

"""What draws or delivers active power at pandapower's buses, for the lossless model."""

from collections.abc import Iterator

from evengrid_grid.notes import in_kw
from evengrid_importers.pandapower.elements import (
    DRAWING,
    GENERATING,
    Buses,
    dc_draws_kw,
    drawn_kw,
    external_unit,
    generator_unit,
    is_external,
    limits_kw,
    power_kw,
    storage_unit,
)
from evengrid_importers.pandapower.profiles import Profiles, added
from evengrid_importers.parsed.net_tables import Row
from evengrid_importers.parsed.network import Remarks, SourceNetwork, SourceUnit

_SIMPLIFIED = {
    "asymmetric_load": "asymmetric loads count with the sum of their phases",
    "asymmetric_sgen": "asymmetric generators count with the sum of their phases",
    "shunt": "shunts count as the load that they draw at nominal voltage",
    "ward": "wards count as the load that they draw at nominal voltage",
    "xward": "wards count as the load that they draw at nominal voltage",
    "dcline": "DC lines count as a fixed load at one end and a fixed infeed at the other",
}


class ElementPowers:
    def __init__(
        self, *, buses: Buses, network: SourceNetwork, profiles: Profiles | None, remarks: Remarks
    ) -> None:
        self._buses = buses
        self._network = network
        self._profiles = profiles
        self._remarks = remarks

    def read(self) -> None:
        for row, node in self._working(*DRAWING):
            self._draw(node, drawn_kw(row, self._buses.kv[node]), row)
            if row.table == "load" and row.flag("controllable", default=False):
                self._remarks.caveat(
                    "controllable loads are fixed here; --ac lets them be dimmed", row.element
                )
        for row, node in self._working("ext_grid"):
            self._network.units.append(external_unit(row, node))
        for row, node in self._working(*GENERATING):
            self._generate(row, node)
        for row, start in self._working("dcline", column="from_bus"):
            end = self._buses.node(row, "to_bus")
            if end is not None:
                for side, load_kw in dc_draws_kw(row).items():
                    self._draw(start if side == "from" else end, load_kw, row)

    def _working(self, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
        for row, node in self._buses.working(*tables, column=column):
            if row.table in _SIMPLIFIED:
                self._remarks.note(_SIMPLIFIED[row.table], row.element)
            yield row, node

    def _draw(self, node: int, load_kw: float, row: Row) -> None:
        self._network.nodes[node].load_kw += load_kw
        if self._profiles:
            self._add_profile(node, self._profiles.series_or_held(row, load_kw))

    def _add_profile(self, node: int, series_kw: list[float]) -> None:
        target = self._network.nodes[node]
        target.load_profile_kw = added(target.load_profile_kw, series_kw)

    def _generate(self, row: Row, node: int) -> None:
        limits = limits_kw(row)
        if is_external(row):
            self._network.units.append(external_unit(row, node))
            return
        p_kw = power_kw(row)
        series_kw = self._profiles.series(row, p_kw) if self._profiles else None
        if row.table == "storage" and series_kw:
            self._remarks.note("storage follows its profile, as part of the load", row.element)
            self._draw(node, p_kw, row)
        elif row.table == "storage":
            self._network.units.append(storage_unit(row, node))
        elif series_kw:
            # An idle wind turbine draws a little, which no controller can change.
            self._add_profile(node, [max(-value_kw, 0.0) for value_kw in series_kw])
            peak_kw = max(p_kw, *series_kw, 0.0)
            self._network.units.append(
                SourceUnit(
                    element=row.element,
                    node=node,
                    kind="generator",
                    p_kw=peak_kw,
                    min_kw=0,
                    max_kw=peak_kw,
                    max_profile_kw=[max(value_kw, 0.0) for value_kw in series_kw],
                )
            )
        elif p_kw < 0 and limits.min_kw is None:
            self._remarks.note(
                "generators that draw power count as load", f"{row.element} with {in_kw(-p_kw)}"
            )
            self._draw(node, -p_kw, row)
        else:
            self._network.units.append(generator_unit(row, node))

"""What draws or delivers active power at pandapower's buses, for the lossless model."""

from collections.abc import Iterator

from evengrid_grid.notes import in_kw
from evengrid_importers.pandapower.elements import (
    DRAWING,
    GENERATING,
    NetContext,
    dc_draws_kw,
    drawn_kw,
    external_unit,
    generator_unit,
    is_external,
    limits_kw,
    power_kw,
    storage_unit,
)
from evengrid_importers.parsed.net_tables import Row
from evengrid_importers.parsed.network import SourceUnit

_SIMPLIFIED = {
    "asymmetric_load": "asymmetric loads count with the sum of their phases",
    "asymmetric_sgen": "asymmetric generators count with the sum of their phases",
    "shunt": "shunts count as the load that they draw at nominal voltage",
    "ward": "wards count as the load that they draw at nominal voltage",
    "xward": "wards count as the load that they draw at nominal voltage",
    "dcline": "DC lines count as a fixed load at one end and a fixed infeed at the other",
}


def read_active_powers(net: NetContext) -> None:
    for row, node in _working(net, *DRAWING):
        net.draw(row, node, drawn_kw(row, net.kv[node]))
        if row.table == "load" and row.flag("controllable", default=False):
            net.remarks.caveat("controllable loads are fixed here; --ac lets them be dimmed", row.element)
    for row, node in _working(net, "ext_grid"):
        net.network.units.append(external_unit(row, node))
    for row, node in _working(net, *GENERATING):
        _generate(net, row, node)
    for row, start in _working(net, "dcline", column="from_bus"):
        end = net.node(row, "to_bus")
        if end is not None:
            for side, load_kw in dc_draws_kw(row).items():
                net.draw(row, start if side == "from" else end, load_kw)


def _working(net: NetContext, *tables: str, column: str = "bus") -> Iterator[tuple[Row, int]]:
    for row, node in net.working(*tables, column=column):
        if row.table in _SIMPLIFIED:
            net.remarks.note(_SIMPLIFIED[row.table], row.element)
        yield row, node


def _generate(net: NetContext, row: Row, node: int) -> None:
    limits = limits_kw(row)
    if is_external(row):
        net.network.units.append(external_unit(row, node))
        return
    p_kw = power_kw(row)
    series_kw = net.profiles.series(row, p_kw) if net.profiles else None
    if row.table == "storage" and series_kw:
        net.remarks.note("storage follows its profile, as part of the load", row.element)
        net.draw(row, node, p_kw)
    elif row.table == "storage":
        net.network.units.append(storage_unit(row, node))
    elif series_kw:
        # An idle wind turbine draws a little, which no controller can change.
        available_kw = net.split_off_negative(node, series_kw, drawing=False)
        peak_kw = max(p_kw, *series_kw, 0.0)
        net.network.units.append(
            SourceUnit(
                element=row.element,
                node=node,
                kind="generator",
                p_kw=peak_kw,
                min_kw=0,
                max_kw=peak_kw,
                max_profile_kw=available_kw,
            )
        )
    elif p_kw < 0 and limits.min_kw is None:
        net.remarks.note("generators that draw power count as load", f"{row.element} with {in_kw(-p_kw)}")
        net.draw(row, node, -p_kw)
    else:
        net.network.units.append(generator_unit(row, node))

"""What feeds pandapower's buses, for a site: external grids, generators and storage."""

import re
from collections import defaultdict
from dataclasses import replace

from evengrid_grid.phases import PhaseName
from evengrid_importers.pandapower.elements import (
    GENERATING,
    NO_LIMIT_MW,
    NetContext,
    external_unit,
    generator_unit,
    is_external,
    limit_kilo,
    limits_kw,
    negated,
    power_kvar,
    power_kw,
    storage_unit,
)
from evengrid_importers.parsed.net_tables import Row
from evengrid_importers.parsed.network import (
    AcData,
    SourceUnit,
    UnitLimits,
    VoltageRegulator,
    curtailable_kind,
)
from evengrid_importers.parsed.phase_loads import add_phase_loads

_BY_WEATHER = re.compile(r"(?i)(?<![a-z])(pv|wp|wka|wt)(?![a-z])|solar|photovolt|wind")
_BY_FUEL = re.compile(r"(?i)(?<![a-z])(chp|bhkw|gas)(?![a-z])|diesel|fuel|genset|batter")


def read_site_units(net: NetContext) -> None:
    for row, node in net.working("ext_grid", *GENERATING):
        if row.table == "storage":
            _add_storage(net, row, node)
        elif is_external(row):
            _add_external(net, row, node)
        elif by_phase_kva := net.by_phase_kva(row):
            _add_by_phase(net, row, node, by_phase_kva)
        else:
            _add_generator(net, row, node)


def _add_external(net: NetContext, row: Row, node: int) -> None:
    ac = replace(_ac_data(row), voltage_pu=row.positive("vm_pu", default=1))
    net.network.units.append(replace(external_unit(row, node), ac=ac))


def _add_generator(net: NetContext, row: Row, node: int) -> None:
    limits = limits_kw(row)
    p_kw = power_kw(row)
    ac = _ac_data(row)
    series_kw = net.profiles.series(row, p_kw) if net.profiles else None
    unit = replace(generator_unit(row, node), ac=ac)
    if p_kw < 0 and (limits.min_kw is None or series_kw):
        net.remarks.note("generators that draw power count as load", row.element)
        net.draw(row, node, -p_kw)
        unit.p_kw = 0.0
    elif series_kw or _is_like_pv(row, p_kw, limits):
        unit.kind = "pv"
        ac.device_kind = curtailable_kind(row.text("type"), row.text("profile"), row.text("name"))
        if series_kw:  # an idle wind turbine draws a little
            ac.profile_kw = net.split_off_negative(node, series_kw, drawing=False)
        if limits.min_kw:
            net.remarks.caveat("infeed with a profile may be curtailed below its minimum", row.element)
        net.remarks.note(_curtailable(ac.device_kind), row.element)
    if row.flag("reactive_capability_curve", default=False):
        net.remarks.note("not carried over: a reactive capability curve", row.element)
    if row.table == "gen":
        ac.voltage_pu = row.positive("vm_pu", default=1)
        net.network.regulators.append(
            VoltageRegulator(element=row.element, node=node, voltage_pu=ac.voltage_pu, unit=unit)
        )
    net.network.units.append(unit)


def _add_by_phase(net: NetContext, row: Row, node: int, by_phase_kva: dict[PhaseName, complex]) -> None:
    """Add an asymmetric generator. A device is alike on all its phases, so unlike ones become several."""
    drawn_kva = {phase: -kva for phase, kva in by_phase_kva.items() if kva.real < 0}
    if drawn_kva:
        net.remarks.note("generators that draw power count as load", row.element)
        add_phase_loads(net.network.nodes[node], drawn_kva)
    alike: dict[complex, list[PhaseName]] = defaultdict(list)
    for phase, kva in by_phase_kva.items():
        if phase not in drawn_kva:
            alike[kva].append(phase)
    if len(alike) > 1:
        net.remarks.note("a generator whose phases differ is a device for each", row.element)
    whole = _ac_data(row)
    limits = limits_kw(row)
    is_like_pv = _is_like_pv(row, max(power_kw(row), 0.0), limits)
    for kva, phases in alike.items():
        share = abs(kva) * len(phases) / sum(map(abs, by_phase_kva.values()))
        name = f"{row.element.name or row.element.label} {' '.join(phases)}"
        ac = AcData(
            device_kind=curtailable_kind(row.text("name")),
            q_kvar=kva.imag * len(phases),
            min_kvar=whole.min_kvar and whole.min_kvar * share,
            max_kvar=whole.max_kvar and whole.max_kvar * share,
            rated_kva=whole.rated_kva and whole.rated_kva * share,
            phases=tuple(phases),
        )
        unit = SourceUnit(
            element=row.element._replace(name=name) if len(alike) > 1 else row.element,
            node=node,
            kind="pv" if is_like_pv else "generator",
            p_kw=kva.real * len(phases),
            min_kw=limits.min_kw and limits.min_kw * share,
            max_kw=limits.max_kw and limits.max_kw * share,
            ac=ac,
        )
        net.network.units.append(unit)
    if alike and is_like_pv:
        net.remarks.note(_curtailable(curtailable_kind(row.text("name"))), row.element)


def _curtailable(kind: str) -> str:
    return f"these are of kind {kind}, which can be curtailed to zero, and not raised"


def _add_storage(net: NetContext, row: Row, node: int) -> None:
    unit = storage_unit(row, node)
    stated = _ac_data(row)
    unit.ac = AcData(
        q_kvar=-stated.q_kvar,
        min_kvar=negated(stated.max_kvar),
        max_kvar=negated(stated.min_kvar),
        rated_kva=stated.rated_kva,
        efficiency=_efficiency(row),
        profile_kw=net.profiles.series(row, -power_kw(row)) if net.profiles else None,
    )
    percent = row.optional("soc_percent")
    if percent is not None:
        if not 0 <= percent <= 100:
            raise row.fault("soc_percent", f"must be from 0 to 100, not {percent:g}")
        unit.ac.soc = percent / 100
    full_kwh = limit_kilo(row, "max_e_mwh")
    if full_kwh:
        # Only the energy above the minimum can be used.
        empty_kwh = max(limit_kilo(row, "min_e_mwh") or 0.0, 0.0)
        if full_kwh <= empty_kwh:
            raise row.fault("max_e_mwh", f"must be above {empty_kwh / 1000:g}, not {full_kwh / 1000:g}")
        unit.ac.capacity_kwh = full_kwh - empty_kwh
        if unit.ac.soc is not None:
            unit.ac.soc = max(unit.ac.soc * full_kwh - empty_kwh, 0.0) / unit.ac.capacity_kwh
    if row.optional("self-discharge_percent_per_day"):
        net.remarks.note("not modelled: self-discharge", row.element)
    net.network.units.append(unit)


def _ac_data(row: Row) -> AcData:
    size_mva = abs(row.optional("sn_mva") or 0.0)
    return AcData(
        q_kvar=0.0 if row.table in ("gen", "ext_grid") else power_kvar(row),
        min_kvar=limit_kilo(row, "min_q_mvar"),
        max_kvar=limit_kilo(row, "max_q_mvar"),
        rated_kva=1000 * size_mva if 0 < size_mva < NO_LIMIT_MW else None,
    )


def _is_like_pv(row: Row, p_kw: float, limits: UnitLimits) -> bool:
    """Whether a generator follows the weather, as a static one does unless its limits or name deny it."""
    if limits.min_kw or p_kw < 0:
        return False
    words = f"{row.text('type')} {row.text('name')}"
    if row.text("profile") or _BY_WEATHER.search(words):
        return True
    return row.table != "gen" and not _BY_FUEL.search(words) and (limits.max_kw or 0.0) <= p_kw


def _efficiency(row: Row) -> float | None:
    """A storage's efficiency as a share. SimBench writes 0.95 under the heading in percent."""
    stated = row.optional("efficiency_percent")
    if stated is not None and not 0 < stated <= 100:
        raise row.fault("efficiency_percent", f"must be above 0 and at most 100, not {stated:g}")
    return stated / 100 if stated and stated > 1 else stated

"""The paper's dispatch or a site's operating point, put back into the pandapower tables it came from."""

import math
from collections.abc import Mapping
from dataclasses import replace

from evengrid.ac_check.table_edits import TableEdits, check_same_circuit, rewired
from evengrid_grid.errors import EvengridError
from evengrid_grid.fields import PHASE_LOADS_KVAR, PHASE_LOADS_KW
from evengrid_grid.minimax.solution import Solution
from evengrid_grid.network import Network
from evengrid_grid.phases import PHASES as PHASE_NAMES
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.forest import forest_of
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.parts import SiteBus
from evengrid_grid.state import DeviceReading
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.assembly.supply import SupplySource, shared_out
from evengrid_importers.pandapower.elements import PHASES, REACTIVE_PHASES, power_kw
from evengrid_importers.parsed.net_tables import NetTables, Table
from evengrid_importers.parsed.network import SourceUnit

_COUNTED_AS_DRAWN = ("load", "storage")


def electrical_tables(imported: Imported[AnyGrid] | None, purpose: str) -> NetTables:
    tables = imported.topology.network.electrical if imported else None
    if imported and imported.topology.network.joins_cables:
        raise EvengridError(
            f"{purpose} works on pandapower's tables; solve an OpenDSS feeder with --ac instead"
        )
    if not tables:
        raise EvengridError(
            f"{purpose} needs impedances and voltages, which grid files and CSV tables do not hold; "
            "give the file that the grid was imported from, as GRID or with --original FILE"
        )
    return tables


def dispatched_tables(
    imported: Imported[AnyGrid], solution: Solution, at_start: AnyGrid | None = None
) -> dict[str, Table]:
    """The tables that differ from the source's once it carries the solution, as copies.

    The solution's grid may have been edited since it was imported, in anything but its wiring. If lines
    were switched in a run, `at_start` is the grid before that.
    """
    check_same_circuit(imported.grid, at_start or solution.grid)
    edits = rewired(imported, electrical_tables(imported, "a dispatch"), solution.lines)
    load_kw = {bus.id: bus.load_kw for bus in imported.grid.buses}
    for bus in solution.grid.buses:
        if not math.isclose(bus.load_kw, load_kw[bus.id], abs_tol=1e-9):
            change_mw = (bus.load_kw - load_kw[bus.id]) / 1000
            edits.add("load", bus=bus.id, purpose="change of load", p_mw=change_mw)
    for island in forest_of(solution.grid).islands:
        buses = [solution.grid.buses[i].id for i in island]
        sources_at = {bus: imported.sources.get(bus, []) for bus in buses}
        _dispatch_island(edits, sources_at, solution)
    return edits.changed


def _dispatch_island(
    edits: TableEdits, sources_at: Mapping[str, list[SupplySource]], solution: Solution
) -> None:
    """Give an island one slack, and every other source its dispatched power, as a power flow needs."""
    slack_bus = None
    for bus, sources in sources_at.items():
        is_supplier = bus in solution.outputs_kw
        if not is_supplier:
            powers_kw = [0.0] * len(sources)
        elif sources:
            powers_kw = source_powers_kw(sources, solution.outputs_kw[bus])
        else:
            edits.add("sgen", bus=bus, purpose="supplier", p_mw=solution.outputs_kw[bus] / 1000)
            continue
        for source, p_kw in zip(sources, powers_kw, strict=True):
            if is_supplier and source.is_external and slack_bus in (None, bus):
                slack_bus = bus
            else:
                _deliver(edits, bus=bus, source=source, p_kw=p_kw)
    if slack_bus is None:
        suppliers = solution.grid.suppliers
        largest = max((bus for bus in sources_at if bus in suppliers), key=lambda bus: suppliers[bus].max_kw)
        vm_pu = _held_voltage_pu(edits, sources_at[largest])
        edits.add("ext_grid", bus=largest, purpose="voltage reference", vm_pu=vm_pu)


def source_powers_kw(sources: list[SupplySource], output_kw: float) -> list[float]:
    """How the sources of one bus make up its output. External grids move first, as far as they can."""
    moved_kw = output_kw - sum(each.p_kw for each in sources)
    externals = [each for each in sources if each.is_external]
    room_kw = sum(each.room_kw(moved_kw) for each in externals)
    used = min(moved_kw / room_kw, 1.0) if room_kw else 0.0
    after = [
        replace(each, p_kw=each.p_kw + used * each.room_kw(moved_kw)) if each.is_external else each
        for each in sources
    ]
    return shared_out(moved_kw - used * room_kw, after)


def _held_voltage_pu(edits: TableEdits, sources: list[SupplySource]) -> float:
    """The set-point of the first generator among `sources`, or else nominal."""
    for source in sources:
        if source.unit.kind != "added":
            row = edits.row(source.unit.element)
            if row.table == "gen":
                return row.number("vm_pu", default=1.0)
    return 1.0


def _deliver(edits: TableEdits, *, bus: str, source: SupplySource, p_kw: float) -> None:
    element = source.unit.element
    p_mw = _rounded(p_kw / 1000)
    if source.unit.kind == "added":
        edits.add("sgen", bus=bus, purpose="supplier", p_mw=p_mw)
        return
    row = edits.row(element)
    if row.table == "ext_grid":
        edits.set(element, column="in_service", value=False)
        edits.add("gen", bus=bus, purpose=str(element), p_mw=p_mw, vm_pu=row.number("vm_pu", default=1.0))
        return
    if source.is_external:
        edits.set(element, column="slack", value=False)
    columns = PHASES if row.table == "asymmetric_sgen" else ("p_mw",)
    edits.set_total(element, columns=columns, total=-p_mw if row.table == "storage" else p_mw)


def site_tables(
    imported: Imported[AnyGrid], tables: NetTables, *, point: SitePoint, loads_kva: Mapping[str, complex]
) -> dict[str, Table]:
    """Copies of the tables that differ from the source's once it carries a site's operating point."""
    check_same_circuit(imported.grid, point.grid)
    edits = rewired(imported, tables, point.lines)
    _write_buses(edits, imported.grid, point, loads_kva)
    _write_devices(edits, imported, point)
    _write_taps(edits, imported, point)
    topology = imported.topology
    # These have no reactive power to set. At our voltage they give ours.
    for regulator in topology.network.regulators:
        if voltage_pu := point.voltages_pu.get(topology.ids[topology.bus_of[regulator.node]]):
            edits.set(regulator.element, column=regulator.column, value=_rounded(voltage_pu))
    for bus in _slack_buses(point):
        edits.add("ext_grid", bus=bus, purpose="voltage reference", vm_pu=_rounded(point.voltages_pu[bus]))
    return edits.changed


def _write_buses(
    edits: TableEdits, original: AnyGrid, point: SitePoint, loads_kva: Mapping[str, complex]
) -> None:
    site = point.grid
    stated = {bus.id: bus for bus in original.buses if isinstance(bus, SiteBus)}
    for i, (bus, voltage_kv) in enumerate(zip(site.buses, site.voltages_kv, strict=True)):
        before = stated[bus.id]
        load_kva = loads_kva[bus.id] - complex(before.load_kw, before.load_kvar)
        if point.phases or before.phase_loads:
            now_kva = [loads_kva[bus.id] / 3] * 3
            if point.phases:
                now_kva = list(map(complex, point.phases.loads_kw[i], point.phases.loads_kvar[i]))
            changes_kva = [now - then for now, then in zip(now_kva, _phase_loads_kva(before), strict=True)]
            if max(map(abs, changes_kva)) > 1e-6:
                edits.add("asymmetric_load", bus=bus.id, purpose="change of load", **_by_phase(changes_kva))
        elif abs(load_kva) > 1e-9:
            edits.add("load", bus=bus.id, purpose="change of load", **_in_mega(load_kva))
        shunt_kva = complex(bus.shunt_kw - before.shunt_kw, bus.shunt_kvar - before.shunt_kvar)
        if abs(shunt_kva) > 1e-9:
            edits.add("shunt", bus=bus.id, purpose="change of shunt", vn_kv=voltage_kv, **_in_mega(shunt_kva))


def _phase_loads_kva(bus: SiteBus) -> list[complex]:
    stated = bus.phase_loads
    return [
        complex(bus.load_kw / 3 + stated.get(kw, 0.0), bus.load_kvar / 3 + stated.get(kvar, 0.0))
        for kw, kvar in zip(PHASE_LOADS_KW, PHASE_LOADS_KVAR, strict=True)
    ]


def _write_devices(edits: TableEdits, imported: Imported[AnyGrid], point: SitePoint) -> None:
    stated = {device.id: device for device in Network(imported.grid).devices}
    gone = {name: [unit for unit in units if unit.kind != "added"] for name, units in imported.units.items()}
    for device in point.grid.devices:
        reading = point.devices[device.id]
        if not reading.online:
            continue
        before = stated.get(device.id)
        is_same = all(getattr(before, key, None) == getattr(device, key) for key in ("bus", "kind", "phases"))
        units = gone.pop(device.id) if is_same else []
        if device.role == "grid":
            voltage_pu = _rounded(point.voltages_pu[device.bus])
            for unit in units:
                edits.set(unit.element, column="vm_pu", value=voltage_pu)
                if unit.element.table == "gen":
                    edits.set_total(unit.element, columns=("p_mw",), total=reading.p_kw / 1000 / len(units))
            if not units:
                edits.add("ext_grid", bus=device.bus, purpose=device.id, vm_pu=voltage_pu)
        elif units and device.phases:
            _write_phases(edits, units[0], complex(reading.p_kw, reading.q_kvar))
        elif units:
            _write_device(edits, units[0], reading)
        elif device.phases:
            powers_kva = [share * complex(reading.p_kw, reading.q_kvar) for share in reading.shares]
            edits.add("asymmetric_sgen", bus=device.bus, purpose=device.id, **_by_phase(powers_kva))
        else:
            edits.add(
                "sgen", bus=device.bus, purpose=device.id, **_in_mega(complex(reading.p_kw, reading.q_kvar))
            )
    for units in gone.values():
        for unit in units:
            if unit.ac.phases:  # its row may hold other devices
                _write_phases(edits, unit, 0j)
            else:
                edits.set(unit.element, column="in_service", value=False)


def _write_phases(edits: TableEdits, unit: SourceUnit, power_kva: complex) -> None:
    """Set those phases of an asymmetric generator that are this unit's."""
    row = edits.row(unit.element)
    if row.text("type") == "delta":
        raise EvengridError(f"{row.element} is in delta, and a site's set-points are to the neutral")
    phases = unit.ac.phases or ()
    stated = _by_phase([power_kva / len(phases) / row.number("scaling", default=1)] * 3)
    for k in map(PHASE_NAMES.index, phases):
        for column in (PHASES[k], REACTIVE_PHASES[k]):
            edits.set(unit.element, column=column, value=stated[column])


def _write_taps(edits: TableEdits, imported: Imported[AnyGrid], point: SitePoint) -> None:
    links = dict(zip(Network(imported.grid).line_names, imported.links, strict=True))
    for line, changer in Network(point.grid).tap_changers.items():
        name = point.grid.lines[line].name
        steps = point.taps[name].position - changer.position
        for branch in links[name].branches if steps else ():
            if not branch.tap_changer or branch.tap_changer.ratio(1) != changer.ratio(1):
                raise EvengridError(f"the tap of {name} has moved, and the original has no such tap changer")
            row = edits.row(branch.element)
            moved = steps * math.copysign(1, row.number("tap_step_percent"))
            position = row.number("tap_pos", default=row.number("tap_neutral")) + moved
            edits.set(branch.element, column="tap_pos", value=position)


def _write_device(edits: TableEdits, unit: SourceUnit, reading: DeviceReading) -> None:
    row = edits.row(unit.element)
    sign = -1 if row.table in _COUNTED_AS_DRAWN else 1
    # By the change, because what a generator draws in the file is part of its bus's load.
    p_kw = power_kw(row) + sign * (reading.p_kw - (unit.p_kw or 0.0))
    by_phase = row.table == "asymmetric_sgen"
    edits.set_total(unit.element, columns=PHASES if by_phase else ("p_mw",), total=_rounded(p_kw / 1000))
    if row.table != "gen":
        q_mvar = _rounded(sign * reading.q_kvar / 1000)
        edits.set_total(unit.element, columns=REACTIVE_PHASES if by_phase else ("q_mvar",), total=q_mvar)


def _slack_buses(point: SitePoint) -> list[str]:
    """The slack bus of each island without mains, which is that of its largest forming device."""
    site = point.grid
    islands = Network(site).forest_with([line.closed for line in point.lines]).islands
    island_of = {site.buses[bus].id: number for number, island in enumerate(islands) for bus in island}
    forming = [each for each in site.devices if each.can_form and point.devices[each.id].online]
    forming.sort(key=lambda device: device.slack_rank)
    leaders = {island_of[device.bus]: device for device in forming}
    return [device.bus for device in leaders.values() if device.role != "grid"]


def _in_mega(power_kva: complex) -> dict[str, float]:
    return {"p_mw": _rounded(power_kva.real / 1000), "q_mvar": _rounded(power_kva.imag / 1000)}


def _by_phase(powers_kva: list[complex]) -> dict[str, float]:
    parts_kilo = [*(each.real for each in powers_kva), *(each.imag for each in powers_kva)]
    return {
        column: _rounded(part / 1000)
        for column, part in zip(PHASES + REACTIVE_PHASES, parts_kilo, strict=True)
    }


def _rounded(value: float) -> float:
    return round(value, 12) + 0.0  # adding 0.0 turns -0.0 into 0.0

"""A pandapower net, from its file or as tables, as a `SourceNetwork`."""

from collections.abc import Iterator
from itertools import groupby
from typing import NoReturn

from evengrid_grid.errors import GridError
from evengrid_grid.notes import listed
from evengrid_importers.formats import ImportSource
from evengrid_importers.options import ImportOptions
from evengrid_importers.pandapower.branches import BranchReader, SiteBranches
from evengrid_importers.pandapower.elements import DRAWING, GENERATING, NetContext
from evengrid_importers.pandapower.generators import read_site_units
from evengrid_importers.pandapower.loads import read_site_loads
from evengrid_importers.pandapower.overrides import apply_study_case, name_idle_loads, take_loads_from
from evengrid_importers.pandapower.powers import read_active_powers
from evengrid_importers.pandapower.profiles import chosen_profiles
from evengrid_importers.pandapower.tables import tables_of_json, tables_of_workbook
from evengrid_importers.pandapower.tap_controllers import enable_marked_taps, read_tap_changers
from evengrid_importers.pandapower.zero_sequence import read_zero_sequence
from evengrid_importers.parsed.net_tables import Element, NetTables, Row
from evengrid_importers.parsed.network import GroupedNotes, SourceNetwork
from evengrid_importers.parsed.phase_loads import PHASES_SUMMED

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "tcsc", "switch")
ELEMENT_TABLES = ("bus", "ext_grid", "dcline", *DRAWING, *GENERATING, *_BRANCHES)
_USUAL_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "voltage_depend_loads": True,
    "consider_line_temperature": False,
    "tdpf": False,
    "distributed_slack": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
}
"""The options of `runpp` that change its result, with the defaults that a site follows."""


def read_json(source: ImportSource) -> SourceNetwork:
    return _network_of_file(tables_of_json(source.text), source)


def read_workbook(source: ImportSource) -> SourceNetwork:
    workbook = source.tables[0].workbook
    assert workbook
    return _network_of_file(tables_of_workbook(workbook), source)


def refuse_pickle(_: ImportSource) -> NoReturn:
    raise GridError("a pickle can run code, so it is not read; save the net with pandapower.to_json")


def _network_of_file(tables: NetTables, source: ImportSource) -> SourceNetwork:
    take_loads_from(tables, source.options.columns)
    network = pandapower_network(tables, source.options, name=source.path.stem)
    name_idle_loads(tables, network)
    return network


def pandapower_network(tables: NetTables, options: ImportOptions, name: str = "") -> SourceNetwork:
    if not tables["bus"].index:
        raise GridError("the net has no buses")
    own_name = tables.settings.get("name")
    if not name and isinstance(own_name, str):
        name = own_name
    network = SourceNetwork(
        name=name,
        frequency_hz=_frequency_hz(tables),
        electrical=tables,
        ac=options.ac,
        keeps_phases=options.keeps_phases,
    )
    if options.study_case is not None and "loadcases" in tables.loaders:
        apply_study_case(tables, options.study_case, network.notes)
    if options.auto_tap:
        enable_marked_taps(tables)
    net = NetContext(tables, network, options)
    BranchReader(net).read()
    net.profiles = chosen_profiles(tables, network, options)
    controllers = read_tap_changers(net) if options.ac else set()
    if options.ac:
        SiteBranches(net).read()
        read_site_loads(net)
        read_site_units(net)
        if network.keeps_phases:
            read_zero_sequence(net)
        _name_other_physics(tables, net.remarks, sums_phases=options.balanced)
    else:
        read_active_powers(net)
    net.remarks.flush()
    others = (each for each in other_elements(tables) if each not in controllers)
    for _, elements in groupby(others, key=lambda element: element.table):
        network.caveat(f"not modelled, so left out: {listed([str(each) for each in elements])}")
    return network


def _frequency_hz(tables: NetTables) -> float:
    """The net's frequency, checked like a table's cell."""
    row = Row(table="net", key=0, columns={"f_hz": 0}, cells=[tables.settings.get("f_hz")])
    return row.positive("f_hz", default=50)


def _name_other_physics(tables: NetTables, remarks: GroupedNotes, *, sums_phases: bool) -> None:
    for table in ("asymmetric_load", "asymmetric_sgen") if sums_phases else ():
        for row in tables[table]:
            if row.flag("in_service", default=True):
                remarks.caveat(PHASES_SUMMED, row.element)
    for option in unusual_options(tables):
        remarks.caveat("not applied: the file's own power flow options", option)


def unusual_options(tables: NetTables) -> list[str]:
    stated = tables.settings.get("user_pf_options")
    if not isinstance(stated, dict):
        return []
    return [
        f"{key} {stated[key]!r:.40}"
        for key, usual in _USUAL_OPTIONS.items()
        if stated.get(key, usual) != usual
    ]


def other_elements(tables: NetTables) -> Iterator[Element]:
    """The elements at a bus that are not read, including kinds that are newer than this code."""
    for name in tables.loaders:
        if name in ELEMENT_TABLES or name.startswith(("res_", "profiles.", "std_types")) or "geodata" in name:
            continue
        try:
            table = tables[name]
        except GridError:  # a user's own table, such as study cases by name, is no element
            continue
        if name == "controller" or any("bus" in column.split("_") for column in table.columns):
            yield from (row.element for row in table if row.value("in_service") is not False)

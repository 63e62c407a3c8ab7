"""PyPSA's components as pandapower's tables, and so as a `SourceNetwork`."""

from collections import defaultdict
from functools import partial
from typing import Any

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.table_files import MAYBE_TABLES
from evengrid_grid.notes import Caveat, listed
from evengrid_importers.assembly.topology import UnionFind
from evengrid_importers.formats import ImportSource
from evengrid_importers.pandapower.reader import pandapower_network
from evengrid_importers.parsed.net_tables import NetTables, Table
from evengrid_importers.parsed.network import SourceNetwork
from evengrid_importers.parsed.plausibility import check_magnitudes, in_volts
from evengrid_importers.pypsa.branches import FREQUENCY_HZ, line_row, transformer_row
from evengrid_importers.pypsa.components import (
    Component,
    PypsaExport,
    is_by_weather,
    is_slack,
    power_mw,
    storage_cells,
)

_ELECTRIC = ("", "ac", "electricity", "low voltage")
_KNOWN = (
    "network", "snapshots", "investment_periods", "carriers", "sub_networks", "shapes", "global_constraints",
    "buses", "lines", "line_types", "transformers", "transformer_types", "loads", "generators",
    "storage_units", "shunt_impedances", "links", "stores", "meta", "crs",
)  # fmt: skip


def read_export(source: ImportSource) -> SourceNetwork:
    export = PypsaExport(source)
    translation = _Translation(export, source)
    rows = translation.rows()
    export.refuse_an_idle_snapshot()
    loaders = {name: partial(Table.of_rows, name, dict(enumerate(found))) for name, found in rows.items()}
    tables = NetTables(settings={"f_hz": FREQUENCY_HZ}, loaders=dict(loaders))
    is_in_a_folder = source.path.is_file() and not source.tables[0].workbook
    path = source.path.resolve()
    network = pandapower_network(
        tables, source.options, name=path.parent.name if is_in_a_folder else path.stem
    )
    if cause := in_volts(network, [row["vn_kv"] for row in rows["bus"]]):
        raise GridError(f"v_nom: {cause}; write kilovolts", file=export.files["buses"].place)
    network.notes[:0] = [*export.notes, "read as PyPSA's export, in MW, MVA, kV and ohms, at 50 Hz"]
    check_magnitudes(network, remedy="PyPSA's units are MW, MVA and kV")
    return network


class _Translation:
    def __init__(self, export: PypsaExport, source: ImportSource) -> None:
        self._export = export
        self._options = source.options
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._caveats: dict[str, list[str]] = defaultdict(list)
        every = export.all_components("buses")
        self._buses = [bus for bus in every if bus.text("carrier").casefold() in _ELECTRIC] or every
        self._others = {bus.name for bus in every} - {bus.name for bus in self._buses}
        self._index: dict[str, int] = {}
        for i, bus in enumerate(self._buses):
            if self._index.setdefault(bus.name, i) != i:
                raise bus.fault("name", f"bus {bus.name!r} is repeated")
        self._kv = [bus.number("v_nom", default=1, least=1e-9) for bus in self._buses]
        self._islands = UnionFind(len(self._buses))

    def rows(self) -> dict[str, list[dict[str, Any]]]:
        for bus, voltage_kv in zip(self._buses, self._kv, strict=True):
            band = {
                "min_vm_pu": bus.optional("v_mag_pu_min") or None,
                "max_vm_pu": bus.optional("v_mag_pu_max"),
            }
            self._rows["bus"].append({"name": bus.name, "vn_kv": voltage_kv} | band)
        self._add_branches()
        for load in self._at_buses("loads"):
            sign = -load.number("sign", default=-1)
            self._add("load", load, p_mw=sign * load.number("p_set"), q_mvar=sign * load.number("q_set"))
        for shunt in self._at_buses("shunt_impedances"):
            kv = self._kv[self._bus(shunt)]
            self._add(
                "shunt", shunt, p_mw=shunt.number("g") * kv**2, q_mvar=-shunt.number("b") * kv**2, vn_kv=kv
            )
        self._add_generators()
        for unit in self._at_buses("storage_units"):
            self._add("storage", unit, **storage_cells(unit))
        self._add_fixed_powers()
        self._report_caveats()
        return self._rows

    def _report_caveats(self) -> None:
        if self._others:
            self._caveats["these buses carry no AC, and are left out with all at them"] = sorted(self._others)
        for name, file in self._export.files.items():
            if name.partition("-")[0] not in _KNOWN and file.path.suffix.lower() not in MAYBE_TABLES:
                self._caveats["these are none of PyPSA's tables, and are not read"].append(file.label)
        self._export.notes += [Caveat(f"{text}: {listed(names, 6)}") for text, names in self._caveats.items()]

    def _bus(self, part: Component, key: str = "bus") -> int:
        name = part.text(key)
        if name not in self._index:
            raise part.fault(key, f"unknown bus {name[:80]!r}{suggestion(name[:80], self._index)}")
        return self._index[name]

    def _at_buses(self, kind: str) -> list[Component]:
        return [each for each in self._export.components(kind) if each.text("bus") not in self._others]

    def _add(self, table: str, part: Component, **cells: Any) -> None:
        self._rows[table].append({"name": part.name, "bus": self._bus(part)} | cells)

    def _add_branches(self) -> None:
        for kind in ("lines", "transformers"):
            types = {each.name: each for each in self._export.all_components(f"{kind[:-1]}_types")}
            for part in self._export.all_components(kind):
                if {part.text("bus0"), part.text("bus1")} <= self._others:
                    continue
                ends = [self._bus(part, "bus0"), self._bus(part, "bus1")]
                cells = {"name": part.name, "in_service": part.flag("active", default=True)}
                if cells["in_service"]:
                    self._islands.join(*ends)
                if kind == "lines":
                    row = line_row(part, voltage_kv=self._kv[ends[0]], types=types)
                    self._rows["line"].append(cells | {"from_bus": ends[0], "to_bus": ends[1]} | row)
                    if self._options.ac and not (row["r_ohm_per_km"] or row["x_ohm_per_km"]):
                        self._caveats["these lines have no impedance, so no voltage drops on them"].append(
                            part.name
                        )
                else:
                    row = transformer_row(part, ends_kv=[self._kv[end] for end in ends], types=types)
                    high, low = sorted(ends, key=lambda end: -self._kv[end])
                    self._rows["trafo"].append(cells | {"hv_bus": high, "lv_bus": low} | row)

    def _add_generators(self) -> None:
        generators = self._at_buses("generators")
        slacks = self._slacks(generators)
        for generator in generators:
            size_mw = generator.size("p_nom")
            most_mw = size_mw * generator.number("p_max_pu", default=1)
            least_mw = size_mw * generator.number("p_min_pu")
            limits = {"min_p_mw": least_mw, "max_p_mw": most_mw} if size_mw else {}
            voltage_pu = self._buses[self._bus(generator)].number("v_mag_pu_set", default=1)
            if any(generator is slack for slack in slacks):
                self._add("ext_grid", generator, vm_pu=voltage_pu, **limits)
                continue
            sign = generator.number("sign", default=1)
            p_mw = power_mw(generator)
            if p_mw is None and is_by_weather(generator):
                p_mw = most_mw
                self._caveats["without p_set, sun and wind deliver all that they can"].append(generator.name)
            cells = {"p_mw": sign * (p_mw or 0.0), "type": generator.text("carrier")} | (
                limits if sign == 1 else {}
            )
            if generator.text("control") == "PV":
                self._add("gen", generator, vm_pu=voltage_pu, **cells)
            else:
                self._add("sgen", generator, q_mvar=sign * generator.number("q_set"), **cells)

    def _slacks(self, generators: list[Component]) -> list[Component]:
        """The slack generator of each island. Where none is fit, an external grid is added instead."""
        options = self._options
        by_island: dict[int, list[Component]] = defaultdict(list)
        for generator in generators:
            by_island[self._islands.find(self._bus(generator))].append(generator)
        fed = {self._islands.find(self._index[bus]) for bus in options.suppliers if bus in self._index}
        if options.slack is not None:
            if options.slack not in self._index:
                raise GridError(
                    f"--slack: unknown bus {options.slack!r}{suggestion(options.slack, self._index)}"
                )
            bus = self._index[options.slack]
            island = self._islands.find(bus)
            by_island[island] = [
                each for each in by_island[island] if self._bus(each) == bus and is_slack(each)
            ]
            if not by_island[island]:
                self._rows["ext_grid"].append(
                    {"bus": bus, "vm_pu": self._buses[bus].number("v_mag_pu_set", default=1)}
                )
            fed.add(island)
        slacks = []
        for island, own in by_island.items():
            stated = [each for each in own if is_slack(each)]
            fit = [each for each in own if not is_by_weather(each) and island not in fed]
            slacks += (stated or fit)[:1]
            if fit and not stated:
                text = (
                    "no generator's control is Slack, so the first that can be is; "
                    "name a bus instead with --slack"
                )
                self._caveats[text].append(fit[0].name)
        if self._buses and not (slacks or fed):
            self._rows["ext_grid"].append(
                {"bus": 0, "vm_pu": self._buses[0].number("v_mag_pu_set", default=1)}
            )
            text = (
                "no generator is the slack, so the external grid is at the first bus; "
                "name another with --slack"
            )
            self._caveats[text].append(self._buses[0].name)
        return slacks

    def _add_fixed_powers(self) -> None:
        for store in self._at_buses("stores"):
            self._add("load", store, p_mw=-(power_mw(store) or 0.0))
            self._caveats["stores keep their power, or are idle without one"].append(store.name)
        for link in self._export.components("links"):
            sent_mw = power_mw(link, result="p0") or 0.0
            drawn_mw = {"bus0": sent_mw, "bus1": -sent_mw * link.number("efficiency", default=1)}
            drawn_mw |= {f"bus{i}": -sent_mw * link.number(f"efficiency{i}", default=1) for i in range(2, 6)}
            for key, p_mw in drawn_mw.items():
                if link.text(key) and link.text(key) not in self._others:
                    self._rows["load"].append({"name": link.name, "bus": self._bus(link, key), "p_mw": p_mw})
            self._caveats["links are no lines here: each keeps its power, or is idle without one"].append(
                link.name
            )

"""How sites agree with pandapower's AC power flow, with no control.

Each net is imported with --ac and run on the plant. The referee is `runpp` on the net itself.
"""

import copy
import logging
import math
import warnings
from collections import defaultdict
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from benchmarks.importing import matpower_cases
from benchmarks.site_net import net_of
from evengrid.api import simulate
from evengrid_grid.devices.pv import Pv
from evengrid_grid.points import SitePoint
from evengrid_grid.schema.scenario import Scenario
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.assembly.site import assemble_site
from evengrid_importers.options import ImportOptions
from evengrid_importers.pandapower.reader import pandapower_network
from evengrid_importers.pandapower.tables import tables_of_net
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.parsed.network import SourceBranch
from evengrid_importers.sources import read_grid, read_with_notes

TARGET_PU = 1e-4
TARGET_LOADING = 1e-3
SIMBENCH_LV = ("LV-rural1", "LV-rural2", "LV-rural3", "LV-semiurb4", "LV-semiurb5", "LV-urban6")
SIMBENCH_MV = ("MV-rural", "MV-semiurb", "MV-urban", "MV-comm")
STUDY_CASES = ("hL", "lW", "lPV")
"""High load, and low load with much wind or much sun."""
ASSUMED_KVA = 5000
"""For case33bw, which has no ratings."""


class Gaps(NamedTuple):
    """The largest differences from pandapower, and its own extremes."""

    voltage_pu: float
    loading: float
    buses: int
    lowest_pu: float
    highest_pu: float
    highest_loading: float

    @property
    def are_met(self) -> bool:
        return self.voltage_pu <= TARGET_PU and self.loading <= TARGET_LOADING


def uncontrolled(site: Site) -> SitePoint:
    final = simulate(site.model_copy(update={"scenario": Scenario()}), "none", duration_s=0.1).final
    assert isinstance(final, SitePoint)
    return final


def solved(net: Any) -> Any:
    """A copy with results."""
    import pandapower

    net = copy.deepcopy(net)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=100)
    return net


def imported_site(net: Any, **options: Any) -> Imported[Site]:
    chosen = ImportOptions(ac=True, **options)
    return assemble_site(pandapower_network(tables_of_net(net), chosen), chosen)


def net_gaps(
    imported: Imported[Site], referee: Any, point: SitePoint | None = None, *, but: Container[Element] = ()
) -> Gaps:
    """`referee` has results. Every bus counts that is live there, and every rated branch not in `but`."""
    point = point or uncontrolled(imported.grid)
    topology = imported.topology
    voltages_pu = {
        node.element.key: point.voltages_pu.get(topology.ids[bus], 0.0)
        for node, bus in zip(topology.network.nodes, topology.bus_of, strict=True)
        if node.element.table == "bus"
    }
    # A three-winding transformer has one loading there, and parallel branches have one here.
    ours: dict[tuple[str, ...], float] = defaultdict(float)
    theirs: dict[tuple[str, ...], float] = {}
    for link, line in zip(imported.links, point.lines, strict=True):
        if link.capacity_kw and link.branches[0].element not in but:
            labels = tuple(branch.element.label for branch in link.branches)
            ours[labels] = max(ours[labels], line.loading)
            theirs[labels] = max(_loading(referee, branch) for branch in link.branches)
    return _gaps(
        voltages_pu=voltages_pu,
        true_voltages_pu=referee.res_bus.vm_pu.dropna().to_dict(),
        loadings=ours,
        true_loadings=theirs,
    )


def _loading(referee: Any, branch: SourceBranch) -> float:
    percent = float(referee[f"res_{branch.element.table}"].loading_percent[branch.element.key])
    return 0.0 if math.isnan(percent) else percent / 100


def _gaps(
    *,
    voltages_pu: dict[Any, float],
    true_voltages_pu: dict[Any, float],
    loadings: dict[Any, float],
    true_loadings: dict[Any, float],
) -> Gaps:
    return Gaps(
        voltage_pu=max(abs(voltages_pu[bus] - true_pu) for bus, true_pu in true_voltages_pu.items()),
        loading=max((abs(loadings[line] - true) for line, true in true_loadings.items()), default=0.0),
        buses=len(true_voltages_pu),
        lowest_pu=min(true_voltages_pu.values()),
        highest_pu=max(true_voltages_pu.values()),
        highest_loading=max(true_loadings.values(), default=0.0),
    )


def _gaps_in_order(site: Site, referee: Any) -> Gaps:
    """For a net whose buses and lines are in the site's order."""
    point = uncontrolled(site)
    return _gaps(
        voltages_pu=dict(enumerate(point.voltages_pu.values())),
        true_voltages_pu=referee.res_bus.vm_pu.to_dict(),
        loadings=dict(enumerate(line.loading for line in point.lines)),
        true_loadings=(referee.res_line.loading_percent.fillna(0) / 100).to_dict(),
    )


def farm_gaps() -> Gaps:
    """At its noon, when the battery and the chargers are idle."""
    site = read_grid("farm")
    assert isinstance(site, Site)
    powers_kva = {each.id: complex(each.available_kw if isinstance(each, Pv) else 0) for each in site.devices}
    return _gaps_in_order(site, solved(net_of(site, powers_kva, holders=["mains"])))


def case33bw() -> Site:
    path = next(path for path in matpower_cases() if path.stem == "case33bw")
    site = read_with_notes(path, ImportOptions(ac=True, rating_kw=ASSUMED_KVA)).grid
    assert isinstance(site, Site)
    return site


def case33bw_gaps() -> Gaps:
    """MATPOWER's file, against pandapower's own copy of that grid."""
    from pandapower import networks

    site = case33bw()
    net = networks.case33bw()
    net.line["max_i_ka"] = ASSUMED_KVA / 1000 / (math.sqrt(3) * site.voltage_kv)
    return _gaps_in_order(site, solved(net))


def study_case_gaps(net: Any, case: str) -> Gaps:
    """The referee gets the case from the simbench package, and the site from --study-case."""
    import simbench

    referee = copy.deepcopy(net)
    values = simbench.get_absolute_values(referee, profiles_instead_of_study_cases=False)
    for (table, column), by_case in values.items():
        referee[table][column] = by_case.loc[case]
    return net_gaps(imported_site(net, study_case=case), solved(referee))


def pandapower_nets() -> dict[str, Any]:
    from pandapower import networks

    return {
        "CIGRE MV": networks.create_cigre_network_mv(),
        "CIGRE MV with all DER": networks.create_cigre_network_mv(with_der="all"),
        "CIGRE LV": networks.create_cigre_network_lv(),
        "mv_oberrhein": networks.mv_oberrhein(),
        "mv_oberrhein, generation": networks.mv_oberrhein("generation"),
    }


def simbench_nets() -> Iterator[tuple[str, Any]]:
    import simbench

    for name in (*SIMBENCH_LV, *SIMBENCH_MV):
        code = f"1-{name}--2-sw"
        net = simbench.get_simbench_net(code)
        del net["profiles"]
        yield code, net


def _rows() -> Iterator[tuple[str, Gaps]]:
    yield "farm", farm_gaps()
    yield "case33bw.m", case33bw_gaps()
    for title, net in pandapower_nets().items():
        yield title, net_gaps(imported_site(net), solved(net))
    for code, net in simbench_nets():
        for case in STUDY_CASES:
            yield f"{code} {case}", study_case_gaps(net, case)


def main() -> int:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(f"{'grid':28}{'buses':>6}{'voltages, pu':>18}{'loading':>9}{'gap, pu':>10}{'gap, loading':>14}")
    met = True
    for title, gaps in _rows():
        print(
            f"{title:28}{gaps.buses:6}{gaps.lowest_pu:10.3f} to{gaps.highest_pu:6.3f}"
            f"{gaps.highest_loading:8.3f}{gaps.voltage_pu:10.1e}{gaps.loading:14.1e}",
            flush=True,
        )
        met &= gaps.are_met
    print(
        f"The target of {TARGET_PU:g} pu and {TARGET_LOADING:g} of loading is {'met' if met else 'MISSED'}."
    )
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())

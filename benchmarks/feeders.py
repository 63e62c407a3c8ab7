"""How unbalanced imports agree, phase by phase and with no control, with OpenDSS and with `runpp_3ph`.

It takes the Master.dss of the IEEE European LV feeder, which is LVTestCase among OpenDSS's examples, and
compares minute 566 and others spread over the day. The referee runs the script itself, so give it only one
that you trust. pandapower's copy of the feeder gets the same loads.
"""

import copy
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.agreement import imported_site, uncontrolled
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.site import Site
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.net_tables import Element
from evengrid_importers.sources import read_with_notes

TARGET_PU = 0.001
TARGET_SHARE = 0.01
PEAK_MINUTE = 566
LEAST_A = 0.1
"""A difference from a smaller current than this counts as a share of this."""


class PhaseGaps(NamedTuple):
    """The largest differences from the referee, over all phases."""

    voltage_pu: float
    current_share: float


def worst(gaps: Iterable[PhaseGaps]) -> PhaseGaps:
    return PhaseGaps(*np.max(list(gaps), axis=0).tolist())


def at_step(site: Site, step: int) -> Site:
    """The site with one step of its profiles as its own values."""
    data = site.model_dump(by_alias=True, exclude={"scenario"}, exclude_unset=True)
    parts = {(kind, each["id"]): each for kind in ("buses", "devices") for each in data[kind]}
    for profile in site.scenario.profiles:
        part = parts["buses" if profile.bus else "devices", profile.target.name]
        part[profile.quantity] = profile.values_kw[step]
    return build_part(Site, data)


def _gaps(
    imported: Imported[Any], site: Site, voltages_pu: Mapping[str, Any], currents_a: Mapping[Element, Any]
) -> PhaseGaps:
    """Compare at each bus that the site has, and in the first cable of each line. NaN is no such phase."""
    phases = uncontrolled(site).phases
    assert phases
    voltage_gaps = [
        np.nanmax(np.abs(np.array(ours) - voltages_pu[bus.id]))
        for bus, ours in zip(site.buses, phases.voltages_pu, strict=True)
        if bus.id in voltages_pu
    ]
    current_gaps = [
        np.nanmax(np.abs(np.array(ours) - true_a) / np.maximum(true_a, LEAST_A))
        for line, link, ours in zip(site.lines, imported.links, phases.currents_a, strict=True)
        if line.from_bus in voltages_pu and (true_a := currents_a.get(link.branches[0].element)) is not None
    ]
    assert len(voltage_gaps) > 1 and current_gaps
    return PhaseGaps(voltage_pu=float(np.max(voltage_gaps)), current_share=float(np.max(current_gaps)))


def opendss_circuit(path: Path) -> Any:
    """The script as OpenDSS runs it, with every load and generator at constant power."""
    from dss import dss

    dss.AllowChangeDir = False
    engine = dss.NewContext()
    engine.Text.Command = f'redirect "{path}"'
    engine.Text.Command = "batchedit load..* model=1 vlowpu=0"
    for kind in ("load", "generator", "pvsystem", "storage"):
        engine.Text.Command = f"batchedit {kind}..* vminpu=0.1 vmaxpu=2"
    engine.Text.Command = "set tolerance=1e-9 maxiterations=200"
    return engine


def opendss_gaps(
    engine: Any, imported: Imported[Any], *, step: int | None = None, mode: str = ""
) -> PhaseGaps:
    """The differences at the script's own values, or at one step of the shapes of `mode`."""
    site = imported.grid
    circuit = engine.ActiveCircuit
    if step is not None:
        step_s = site.scenario.profiles[0].times_s[1] * site.scenario.speed_up
        engine.Text.Command = f"set mode={mode} number=1 stepsize={step_s} controlmode=off"
        circuit.Solution.dblHour = (step - 1) * step_s / 3600
        site = at_step(site, step)
    circuit.Solution.Solve()
    assert circuit.Solution.Converged
    voltages_pu = {}
    for bus, voltage_kv in zip(site.buses, site.voltages_kv, strict=True):
        if bus.id in circuit.AllBusNames:
            circuit.SetActiveBus(bus.id)
            volts = dict(zip(circuit.ActiveBus.Nodes, circuit.ActiveBus.Voltages.view(complex), strict=True))
            to_neutral_v = [abs(volts.get(node, np.nan) - volts.get(4, 0)) for node in (1, 2, 3)]
            voltages_pu[bus.id] = np.array(to_neutral_v) * np.sqrt(3) / (1000 * voltage_kv)
    currents_a = {}
    for link in imported.links:
        element = link.branches[0].element
        if element.table != "vsource" and link.closed:
            circuit.SetActiveElement(f"{element.table}.{element.key}")
            active = circuit.ActiveCktElement
            at_start = slice(active.NumConductors)
            by_node = dict(zip(active.NodeOrder[at_start], active.CurrentsMagAng[::2][at_start], strict=True))
            currents_a[element] = np.array([by_node.get(node, np.nan) for node in (1, 2, 3)])
    return _gaps(imported, site, voltages_pu, currents_a)


def pandapower_gaps(net: Any) -> PhaseGaps:
    import pandapower

    imported = imported_site(net)
    net = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.runpp_3ph(net, numba=False, tolerance_mva=1e-10, max_iteration=200)
    voltages_pu = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy()
    currents_a = {
        branch.element: 1000
        * net.res_line_3ph.loc[branch.element.key, [f"i_{phase}_from_ka" for phase in "abc"]].to_numpy(float)
        for link in imported.links
        if (branch := link.branches[0]).element.table == "line"
    }
    return _gaps(imported, imported.grid, dict(zip(net.bus.name, voltages_pu, strict=True)), currents_a)


def _european_nets(site: Site, minutes: list[int]) -> Iterator[Any]:
    """pandapower's copy as it comes for the peak, and with the site's loads at the other minutes."""
    from pandapower import networks

    net = networks.ieee_european_lv_asymmetric("on_peak_566")
    yield net
    for minute in minutes:
        buses = {bus.id: bus for bus in at_step(site, minute).buses}
        loads = [buses[name].phase_loads for name in net.bus.name[net.asymmetric_load.bus]]
        for number, phase in enumerate("abc", start=1):
            for column, unit in ((f"p_{phase}_mw", "kw"), (f"q_{phase}_mvar", "kvar")):
                key: Any = f"load_l{number}_{unit}"
                net.asymmetric_load[column] = [each.get(key, 0.0) / 1000 for each in loads]
        yield net


def main() -> bool:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("master", type=Path, help="the feeder's Master.dss")
    parser.add_argument("--minutes", type=int, default=50, help="how many others to compare (default 50)")
    args = parser.parse_args()
    minutes = np.linspace(1, 1439, args.minutes).astype(int).tolist()
    imported = read_with_notes(args.master, ImportOptions(ac=True)).imported
    assert imported and isinstance(imported.grid, Site)
    engine = opendss_circuit(args.master.resolve())
    found = {
        "OpenDSS": [
            opendss_gaps(engine, imported, step=each, mode="yearly") for each in [PEAK_MINUTE, *minutes]
        ],
        "runpp_3ph": list(map(pandapower_gaps, _european_nets(imported.grid, minutes))),
    }
    are_met = True
    for referee, (peak, *others) in found.items():
        for title, gaps in ((f"minute {PEAK_MINUTE}", peak), (f"{len(others)} others", worst(others))):
            print(
                f"{referee:10} {title:11} {gaps.voltage_pu:.1e} pu, {gaps.current_share:.1e} of the current"
            )
            are_met &= gaps.voltage_pu <= TARGET_PU and gaps.current_share <= TARGET_SHARE
    return are_met


if __name__ == "__main__":
    sys.exit(not main())

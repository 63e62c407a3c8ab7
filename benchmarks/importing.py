"""How importing and reading scale with the grid, and how imports agree with other tools.

python -m benchmarks.importing               time and peak memory, from 1,000 to 10,000 buses
python -m benchmarks.importing --agreement   flows against pandapower, loads against MATPOWER's files
"""

import argparse
import copy
import gc
import logging
import math
import re
import statistics
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from evengrid_grid.errors import GridError
from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.random_grids import random_feeder
from evengrid_grid.schema.grid import AnyGrid, Grid
from evengrid_grid.schema.steady_state import steady_state
from evengrid_importers.assembly.imported import Imported
from evengrid_importers.options import ImportOptions
from evengrid_importers.parsed.network import SourceBranch
from evengrid_importers.sources import read_with_notes

SIZES = (1_000, 10_000)
TARGET_RATIO = 13
TARGET_GAP = 1e-6
KV = 20.0
PD_POSITION = 2
SIMBENCH = ("1-LV-rural1--0-sw", "1-LV-rural1--2-sw", "1-MV-rural--0-sw", "1-MVLV-rural-all-0-sw")


def write_pandapower(grid: Grid, path: Path) -> None:
    import pandapower

    net = pandapower.create_empty_network()
    index = {bus.id: i for i, bus in enumerate(grid.buses)}
    pandapower.create_buses(net, nr_buses=len(index), vn_kv=KV, name=list(index))
    pandapower.create_ext_grid(net, bus=0)
    pandapower.create_loads(net, buses=list(index.values()), p_mw=[bus.load_kw / 1000 for bus in grid.buses])
    suppliers = grid.suppliers
    pandapower.create_sgens(
        net, buses=[index[bus] for bus in suppliers], p_mw=[each.p_kw / 1000 for each in suppliers.values()]
    )
    starts = [index[line.from_bus] for line in grid.lines]
    ends = [index[line.to_bus] for line in grid.lines]
    currents_ka = [line.capacity_kw / 1000 / KV / math.sqrt(3) for line in grid.lines]
    pandapower.create_lines_from_parameters(
        net,
        from_buses=starts,
        to_buses=ends,
        length_km=0.1,
        r_ohm_per_km=0.2,
        x_ohm_per_km=0.1,
        c_nf_per_km=0,
        max_i_ka=currents_ka,
    )
    pandapower.to_json(net, str(path))


def write_matpower(grid: Grid, path: Path) -> None:
    """With loads in kW and a statement that converts them, as most radial cases have."""
    number = {bus.id: i for i, bus in enumerate(grid.buses, 1)}
    rows = ["function mpc = feeder", "mpc.baseMVA = 1;", "mpc.bus = ["]
    for i, bus in enumerate(grid.buses, 1):
        rows.append(f"{i} {3 if i == 1 else 1} {bus.load_kw} 0 0 0 1 1 0 {KV} 1 1.1 0.9;")
    rows += ["];", "mpc.gen = [", "1 0 0 0 0 1 1 1 Inf -Inf;"]
    for name, own in grid.suppliers.items():
        rows.append(f"{number[name]} {own.p_kw / 1000} 0 0 0 1 1 1 {own.max_kw / 1000} {own.min_kw / 1000};")
    rows += ["];", "mpc.branch = ["]
    for line in grid.lines:
        rows.append(
            f"{number[line.from_bus]} {number[line.to_bus]} 1e-4 1e-4 0 {line.capacity_kw / 1000} 0 0 0 0 1;"
        )
    path.write_text("\n".join([*rows, "];", "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;"]), encoding="utf-8")


def _seconds(job: Callable[[Path], object], path: Path) -> float:
    gc.collect()
    start_s = time.process_time()
    job(path)
    return time.process_time() - start_s


def _peak_mb(job: Callable[[Path], object], path: Path) -> float:
    gc.collect()
    tracemalloc.start()
    job(path)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


def _read(path: Path) -> AnyGrid:
    return read_with_notes(path, ImportOptions()).grid


def _import(path: Path) -> None:
    write_grid(_read(path), path.with_name("imported.yaml"))


class _Case(NamedTuple):
    title: str
    file: str
    write: Callable[[Grid, Path], None]
    job: Callable[[Path], object]


def scaling(folder: Path, repeats: int) -> bool:
    cases = [
        _Case(title="import pandapower JSON", file="net.json", write=write_pandapower, job=_import),
        _Case(title="import MATPOWER", file="case.m", write=write_matpower, job=_import),
        _Case(title="read YAML", file="grid.yaml", write=write_grid, job=_read),
        _Case(title="read JSON", file="grid.json", write=write_grid, job=_read),
    ]
    for size in SIZES:
        grid = random_feeder(size)
        for case in cases:
            case.write(grid, folder / f"{size}-{case.file}")
    print(f"From {SIZES[0]:,} to {SIZES[1]:,} buses: CPU time and peak Python memory.")
    print(f"Medians of {repeats} pairs of runs (3 for memory), with the lowest and highest ratio.")
    met = True
    for case in cases:
        paths = [folder / f"{size}-{case.file}" for size in SIZES]
        row = f"{case.title:24}"
        case.job(paths[0])  # loads the reader's modules
        for measure, count, unit in ((_seconds, repeats, "s"), (_peak_mb, 3, "MB")):
            pairs = [[measure(case.job, path) for path in paths] for _ in range(count)]
            ratios = [large / small for small, large in pairs]
            small = statistics.median(small for small, _ in pairs)
            large = statistics.median(large for _, large in pairs)
            ratio = statistics.median(ratios)
            row += f"{small:7.3f} -> {large:6.3f} {unit}, {ratio:4.1f}x "
            row += f"({min(ratios):.1f} to {max(ratios):.1f})  "
            met &= ratio <= TARGET_RATIO
        print(row.rstrip(), flush=True)
    print(f"The target of at most {TARGET_RATIO}x is {'met' if met else 'MISSED'}.")
    return met


def dc_gap(net: Any, imported: Imported[Any]) -> float:
    """The largest difference from pandapower's DC flow on any branch, as a share of its capacity."""
    import pandapower

    net = copy.deepcopy(net)
    for table, create in (
        ("asymmetric_load", pandapower.create_load),
        ("asymmetric_sgen", pandapower.create_sgen),
    ):
        for row in net[table].itertuples():  # the DC power flow passes over these
            p_mw = row.p_a_mw + row.p_b_mw + row.p_c_mw
            create(net, row.bus, p_mw, scaling=row.scaling, in_service=row.in_service)
        net[table]["in_service"] = False
    pandapower.rundcpp(net, numba=False)
    gaps = []
    for link, line in zip(imported.links, steady_state(imported.grid).lines, strict=True):
        for branch, share in zip(link.branches, link.shares, strict=True):
            along = 1 if imported.topology.bus_of[branch.start] == link.start else -1
            ours_kw = along * share * line.flow_kw
            scale_kw = branch.capacity_kw or abs(line.flow_kw) or 1
            gap = abs(ours_kw - _their_flow_kw(net, branch)) / scale_kw
            gaps.append(math.inf if math.isnan(gap) else gap)
    return float(max(gaps))


def _their_flow_kw(net: Any, branch: SourceBranch) -> float:
    """From the branch's start to its end."""
    table = branch.element.table
    side = branch.winding or ("hv" if table == "trafo" else "from")
    inflow_kw = 1000 * float(net[f"res_{table}"].at[branch.element.key, f"p_{side}_mw"])
    if not branch.closed and math.isnan(inflow_kw):
        return 0.0
    return -inflow_kw if side in ("mv", "lv") else inflow_kw


def matpower_cases() -> list[Path]:
    spec = find_spec("matpower")
    return sorted(Path(spec.origin).with_name("data").glob("case*.m")) if spec and spec.origin else []


def stated_load_kw(path: Path) -> float:
    """Worked out apart from the importer: the third column, and the conversions that MATPOWER's cases use."""
    text = re.sub(r"%.*", "", path.read_text(encoding="latin-1"))
    rows = text.partition("mpc.bus = [")[2].partition("]")[0].splitlines()
    total = sum(float(row.split()[PD_POSITION]) for row in rows if row.strip())
    is_in_kw = "[PD, QD]) / 1e3" in text
    total_kw = total if is_in_kw else 1000 * total
    power_factor = re.search(r"(?m)^pf = ([\d.]+)", text)
    return total_kw * float(power_factor[1]) if power_factor else total_kw


def _nets() -> Iterator[tuple[str, Any]]:
    import simbench
    from pandapower import networks

    yield "CIGRE MV with all DER", networks.create_cigre_network_mv(with_der="all")
    yield "CIGRE LV", networks.create_cigre_network_lv()
    yield "mv_oberrhein", networks.mv_oberrhein()
    yield "mv_oberrhein, generation", networks.mv_oberrhein("generation")
    yield "IEEE European LV", networks.ieee_european_lv_asymmetric()
    for code in SIMBENCH:
        yield code, simbench.get_simbench_net(code)


def agreement(folder: Path) -> bool:
    import pandapower

    met = True
    path = folder / "net.json"
    for title, net in _nets():
        pandapower.to_json(net, str(path))
        reading = read_with_notes(path, ImportOptions())
        gap = dc_gap(net, reading.imported) if isinstance(reading.imported, Imported) else math.inf
        load_kw = sum(bus.load_kw for bus in reading.grid.buses)
        print(f"{title:26}{len(reading.grid.buses):6} buses {load_kw:12.3f} kW  DC gap {gap:.1e} of capacity")
        met &= gap <= TARGET_GAP
    right = []
    meshed = []
    for path in matpower_cases():
        try:
            load_kw = sum(bus.load_kw for bus in _read(path).buses)
        except GridError as error:
            if "is meshed" in error.cause:
                meshed.append(path.stem)
            else:
                print(f"{path.name}:{error.line}: refused: {error.cause}")
            continue
        if math.isclose(load_kw, stated_load_kw(path), rel_tol=1e-9):
            right.append(path.stem)
        else:
            met = False
            print(f"{path.name}: WRONG load of {load_kw:g} kW")
    print(f"MATPOWER: {len(right)} cases import with the right load, {len(meshed)} are refused as meshed.")
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--agreement", action="store_true")
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        met = agreement(Path(folder)) if args.agreement else scaling(Path(folder), args.repeats)
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())

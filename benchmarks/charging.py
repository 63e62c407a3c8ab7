"""The energy that seeded depots get under newton, against a linear program and against acnportal.

Both referees have the same fuses and import limit, but no losses and no limit on pauses. The linear program
knows the future and has no minimum current. acnportal needs a Python of its own, named by ACNPORTAL_PYTHON:
`pip install acnportal==0.3.3 'setuptools<81'`.
"""

import json
import os
import subprocess
import time
from argparse import ArgumentParser
from pathlib import Path
from typing import Any, NamedTuple, cast

from scipy.optimize import linprog
from scipy.sparse import lil_array

import evengrid
from benchmarks.common import spread
from benchmarks.depots import KW_PER_A, STEP, seeded_depot
from evengrid.studying.result import ControllerResult
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.mains import Mains
from evengrid_grid.network import Network
from evengrid_grid.phases import PHASES
from evengrid_grid.schema.site import Site

STEP_H = STEP.total_seconds() / 3600
SAME_KWH = 0.05


def lossless(site: Site) -> dict[str, Any]:
    """The depot as linear limits on its chargers' currents. Each charger has the same van every night."""
    network = Network(site)
    chargers = {each.id: each for each in site.devices if isinstance(each, Charger)}
    stays = site.scenario.stays
    of_vans = {each.session.charger: each.session for each in stays}
    phases = {name: chargers[name].car_phases(each.phases) for name, each in of_vans.items()}
    vans = {
        name: {"kw_per_a": KW_PER_A * len(used), "max_a": (of_vans[name].max_kw or 0) / KW_PER_A / len(used)}
        for name, used in phases.items()
    }
    room_kw = (cast(Mains, site.devices[0]).max_import_kw or 0.0) - site.buses[0].load_kw
    limits = [{"kw": room_kw, "kw_per_a": {name: each["kw_per_a"] for name, each in vans.items()}}]
    for (_, board), circuit in zip(network.line_ends, network.circuits, strict=True):
        behind = [
            name for name in vans if board in network.forest.path(0, network.bus_index[chargers[name].bus])
        ]
        for phase in PHASES:
            if on_it := {name: KW_PER_A for name in behind if phase in phases[name]}:
                limits.append({"kw": site.control.limit * circuit.to_rated_a * KW_PER_A, "kw_per_a": on_it})
    sessions = [
        {"charger": each.session.charger, "kwh": each.session.kwh}
        | {"arrives": round(each.arrives_s / 3600 / STEP_H), "leaves": round(each.leaves_s / 3600 / STEP_H)}
        for each in stays
    ]
    return {"vans": vans, "limits": limits, "sessions": sessions}


def most_kwh(depot: dict[str, Any]) -> float:
    """The most energy that any schedule delivers, by HiGHS. There is a variable for each van and step."""
    sessions = depot["sessions"]
    limits = depot["limits"]
    steps = max(each["leaves"] for each in sessions)
    columns = [
        (i, step) for i, each in enumerate(sessions) for step in range(each["arrives"], each["leaves"])
    ]
    matrix: Any = lil_array((len(sessions) + steps * len(limits), len(columns)))
    gains_kwh = []
    bounds_a = []
    for column, (i, step) in enumerate(columns):
        name = sessions[i]["charger"]
        gains_kwh.append(depot["vans"][name]["kw_per_a"] * STEP_H)
        bounds_a.append((0.0, depot["vans"][name]["max_a"]))
        matrix[i, column] = gains_kwh[-1]
        for k, limit in enumerate(limits):
            matrix[len(sessions) + step * len(limits) + k, column] = limit["kw_per_a"].get(name, 0.0)
    most = [each["kwh"] for each in sessions] + [each["kw"] for each in limits] * steps
    found = linprog([-each for each in gains_kwh], A_ub=matrix.tocsr(), b_ub=most, bounds=bounds_a)
    assert found.fun is not None
    return -float(found.fun)


def by_acnportal(depots: list[dict[str, Any]]) -> list[dict[str, dict[str, float]]]:
    if not (python := os.environ.get("ACNPORTAL_PYTHON")):
        print("acnportal: not run; set ACNPORTAL_PYTHON")
        return []
    command = [python, "-W", "ignore", str(Path(__file__).with_name("acn_referee.py"))]
    done = subprocess.run(command, input=json.dumps(depots), stdout=subprocess.PIPE, text=True, check=True)
    results: list[dict[str, dict[str, float]]] = json.loads(done.stdout)
    return results


class _Timed(NamedTuple):
    result: ControllerResult
    cpu_s: float


def _under_newton(site: Site) -> _Timed:
    began_s = time.process_time()
    result = evengrid.study(site, ["newton"]).controllers["newton"]
    return _Timed(result, time.process_time() - began_s)


def compare_nights(seeds: range) -> None:
    sites = [seeded_depot(seed) for seed in seeds]
    depots = [lossless(site) for site in sites]
    results = [_under_newton(site).result for site in sites]
    best_kwh = [most_kwh(each) for each in depots]
    can_fill = [
        best > each.flexible_demand_kwh - SAME_KWH for best, each in zip(best_kwh, results, strict=True)
    ]
    filled = sum(not each.sessions_short for each in results)
    print(f"{len(sites)} depots; the linear program fills {sum(can_fill)} of them, and newton {filled}")
    print(f"outside a limit: {sum(bool(each.violations) for each in results)} depots")
    print(f"most pauses of a session: {max(one.pauses for each in results for one in each.sessions)}")
    references = {"the linear program": best_kwh}
    if refereed := by_acnportal(depots):
        references["acnportal, off or whole amperes from 6 A"] = [each["stepped"]["kwh"] for each in refereed]
        references["acnportal, any current from 0 A"] = [each["continuous"]["kwh"] for each in refereed]
    for name, theirs_kwh in references.items():
        pairs = list(zip([each.flexible_kwh for each in results], theirs_kwh, strict=True))
        percents = [100 * (ours / theirs - 1) for ours, theirs in pairs]
        less = sum(ours < theirs - SAME_KWH for ours, theirs in pairs)
        in_all = 100 * (sum(ours for ours, _ in pairs) / sum(theirs_kwh) - 1)
        print(
            f"energy against {name}: {in_all:+.2f}% in all, by depot {spread(percents, '%')}; "
            f"less on {less}, by over 2% on {sum(each < -2 for each in percents)}"
        )


def compare_speed(nights: int) -> None:
    site = seeded_depot(0, nights=nights, vans=24)
    ours = _under_newton(site)
    took = f"{ours.cpu_s:.1f} s of CPU for {ours.result.flexible_kwh:,.0f} kWh"
    print(f"{nights} nights of 24 vans: newton takes {took}")
    for refereed in by_acnportal([lossless(site)]):
        for name, each in refereed.items():
            times = f"{each['cpu_s']:.1f} s, {each['cpu_s'] / ours.cpu_s:.2f} times as long"
            print(f"acnportal, {name}: {times}, for {each['kwh']:,.0f} kWh")


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=100, help="how many depots (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--nights", type=int, default=365, help="how many nights to time (default 365)")
    args = parser.parse_args()
    if args.count:
        compare_nights(range(args.first, args.first + args.count))
    if args.nights:
        compare_speed(args.nights)

"""A year under the newton law beside pandapower's `run_timeseries` with no control, and a study's memory."""

import copy
import importlib.util
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
import simbench
from pandapower.timeseries import OutputWriter, run_timeseries

from benchmarks.simbench_referee import misses
from evengrid import Study
from evengrid.studying.reading import StudyInput, read_for_study
from evengrid.studying.study import Request, Studying
from evengrid_importers.options import ImportOptions

CODES = ("1-LV-rural1--2-sw", "1-MV-rural--2-sw")
JUNE = range(152 * 96, 182 * 96)
SAMPLES = 100


def peer_s_per_step(net: Any) -> float:
    """CPU time over a month, once numba has compiled. Results stay in memory."""
    net = copy.deepcopy(net)
    simbench.apply_const_controllers(
        net, simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    )
    kept = [("res_bus", "vm_pu"), ("res_line", "loading_percent"), ("res_trafo", "loading_percent")]
    for steps in (range(3), JUNE):
        OutputWriter(net, steps, output_path=None, log_variables=list(kept))
        began_s = time.process_time()
        run_timeseries(net, steps, verbose=False, numba=has_numba())
    return (time.process_time() - began_s) / len(JUNE)


def has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None


def peak_mb(studied: StudyInput, end: str) -> float:
    tracemalloc.start()
    Studying(studied, Request(controllers=["newton"], start="2016-03-01", end=end)).run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    warnings.simplefilter("ignore")
    for code in CODES:
        net = simbench.get_simbench_net(code)
        studied = read_for_study(code, ImportOptions(ac=True))
        began_s = time.process_time()
        findings = Studying(studied, Request(controllers=["newton"], detail=True)).run()
        own_s = time.process_time() - began_s
        study = Study(**vars(findings), assumptions=[])
        result = study.controllers["newton"]
        steps = len(study.edges_s) - 1
        peer_s = steps * peer_s_per_step(net)
        numba = "with" if has_numba() else "without"
        print(f"{code}: {own_s:.1f} s of CPU; violations: {result.violations}")
        print(
            f"  run_timeseries {numba} numba, from June: {peer_s:.0f} s, {peer_s / own_s:.1f} times as long"
        )
        hardest = [
            np.argsort(each)[-SAMPLES // 4 :]
            for each in (result.series.max_loading, result.series.band_excess_pu)
        ]
        chosen = np.concatenate([*hardest, np.random.default_rng(0).choice(steps, SAMPLES // 2)]).tolist()
        print(f"  beside runpp on {SAMPLES} steps: {misses(net, study, 'newton', chosen)}")
        print(
            f"  energy that is not accounted for: {result.imbalance_kwh / result.pv_kwh:.1e} of the PV's",
            flush=True,
        )
        if code == CODES[0]:
            short_mb, long_mb = (peak_mb(studied, end) for end in ("2016-05-31", "2016-11-30"))
            print(f"  memory: {short_mb:.1f} MB for 3 months, {long_mb:.1f} MB for 9")


if __name__ == "__main__":
    main()

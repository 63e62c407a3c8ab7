"""A `newton` study and a hosting search, beside power-grid-model's batch flow of the same steps.

Give a first and a last day, such as 2016-03-01 2016-03-28, for less than the year. All is CPU time.
"""

import math
import sys
import time
import warnings
from typing import Any

import numpy as np
from power_grid_model import CalculationMethod, ComponentType

from evengrid.studying import workers
from evengrid.studying.period import step_edges_s
from evengrid.studying.reading import StudyInput, read_for_study
from evengrid.studying.study import Request, Studying
from evengrid.studying.timetable import Timetable
from evengrid_importers.options import ImportOptions
from evengrid_plant.engines.ac.power_flow import PowerFlow

CODE = "1-MV-rural--2-sw"
METHODS = (CalculationMethod.newton_raphson, CalculationMethod.iterative_current)
"""The library's default method, and its fastest one that is exact."""


def batch_flows_s(studied: StudyInput, period: dict[str, Any]) -> dict[str, float]:
    """The time in the library alone, by method, with every device at its wish."""
    timetable = Timetable(studied.site, studied.year)
    devices = timetable.devices
    flow = PowerFlow(timetable.network)
    flow.switch(np.array([line.closed for line in studied.site.lines]))
    spent_s = dict.fromkeys((each.name for each in METHODS), 0.0)
    for window in timetable.windows(step_edges_s(timetable, **period, step=None, notes=[])):
        given = window.inputs
        p_kw = given.load_kw - devices.by_bus(given.wish_kw * devices.have_role("pv"))
        flow._hold({devices.buses.item(0): given.held_pu.item(0, 0)})
        update: Any = {
            ComponentType.sym_load: {"p_specified": 1e3 * p_kw, "q_specified": 1e3 * given.load_kvar}
        }
        for method in METHODS:
            began_s = time.process_time()
            flow._model.calculate_power_flow(update_data=update, calculation_method=method)
            spent_s[method.name] += time.process_time() - began_s
    return spent_s


def study_s(studied: StudyInput, request: Request) -> float:
    began_s = time.process_time()
    Studying(studied, request).run()
    return time.process_time() - began_s


def main() -> None:
    warnings.simplefilter("ignore")
    workers.WORTH_PROCESSES = math.inf  # so that this process's clock sees all the work
    period: dict[str, Any] = dict(zip(("start", "end"), sys.argv[1:] or (None, None), strict=True))
    studied = read_for_study(CODE, ImportOptions(ac=True))
    flows_s = batch_flows_s(studied, period)
    print(", ".join(f"batch flow by {name}: {spent_s:.2f} s" for name, spent_s in flows_s.items()))
    requests = {
        "study under newton": Request(controllers=["newton"], **period),
        "study and hosting search under all four controllers": Request(hosting="pv", **period),
    }
    for name, request in requests.items():
        spent_s = study_s(studied, request)
        ratios = " and ".join(f"{spent_s / each:.1f}" for each in flows_s.values())
        print(f"{name}: {spent_s:.1f} s, {ratios} times as long", flush=True)


if __name__ == "__main__":
    main()

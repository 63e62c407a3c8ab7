"""A month of SimBench's rural MV grid with its tap changers, beside pandapower's `DiscreteTapControl`.

SimBench holds the high voltage constant, and then the taps never move. Here it rises with the wind and falls
with the load, as it does in a windy region.
"""

import warnings
from dataclasses import replace

import numpy as np
import simbench
from pandapower.control import DiscreteTapControl

from benchmarks.simbench_referee import misses
from evengrid import Study
from evengrid.studying.reading import read_for_study
from evengrid.studying.study import Request, Studying
from evengrid_grid.schema.scenario import SeriesKey, Target
from evengrid_importers.options import ImportOptions

CODE = "1-MV-rural--2-sw"
HIGH_VOLTAGE_PU = {"WP4": 0.07, "G0-A_pload": -0.05}


def main() -> None:
    warnings.simplefilter("ignore")
    net = simbench.get_simbench_net(CODE)
    net.trafo["tap_changer_type"] = "Ratio"
    for index in net.trafo.index:
        DiscreteTapControl.from_tap_step_percent(net, index, vm_set_pu=net.trafo.autoTapSetp[index])
    studied = read_for_study(net, ImportOptions(ac=True))
    year = studied.year
    assert year
    year = replace(
        year,
        keys=[*year.keys, SeriesKey(Target(device=net.ext_grid.name[0]), "voltage_pu")],
        weights=np.column_stack([year.weights, [HIGH_VOLTAGE_PU.get(each, 0.0) for each in year.shapes]]),
        bases=np.append(year.bases, 1.025),
    )
    request = Request(controllers=["none"], start="2016-03-01", end="2016-03-31", detail=True)
    study = Study(**vars(Studying(studied._replace(year=year), request).run()), assumptions=[])
    print(f"{len(study.times):,} steps: {study.controllers['none'].taps}", flush=True)
    print(f"beside runpp with run_control: {misses(net, study, 'none', range(len(study.times)))}")


if __name__ == "__main__":
    main()

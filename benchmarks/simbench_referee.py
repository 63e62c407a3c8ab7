"""Steps of a study on SimBench's own net and profiles, with pandapower as the referee."""

import copy
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandapower
import simbench

from evengrid import Study


class Misses(NamedTuple):
    """The largest of each."""

    voltage_pu: float
    max_loading: float
    losses_kw: float
    available_kw: float
    """Of all PV together."""
    tap_position: float


def misses(net: Any, study: Study, controller: str, steps: Iterable[int]) -> Misses:
    """The loads come from SimBench, and the devices' powers from the study's `detail`.

    If the net has tap controllers, they run, and the steps must be all of the study's, in order.
    """
    net = copy.deepcopy(net)
    given = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    site = study.site
    account = study.controllers[controller]
    series = account.series
    detail = account.detail
    assert detail
    ids = [part.id for part in site.devices]
    buses = net.bus.reset_index().set_index("name")["index"][[bus.id for bus in site.buses]]
    found = []
    for step in steps:
        row = round(study.edges_s[step] / 900)
        net.load["p_mw"] = given["load", "p_mw"].iloc[row]
        net.load["q_mvar"] = given["load", "q_mvar"].iloc[row]
        net.ext_grid["vm_pu"] = detail.voltage_pu[step, buses.index.get_loc(site.devices[0].bus)]
        offered_mw = given["sgen", "p_mw"].iloc[row]
        for table, sign in ((net.sgen, 1), (net.storage, -1)):
            places = [ids.index(name) for name in table.name]
            table["p_mw"] = sign * detail.p_kw[step, places] / 1000
            table["q_mvar"] = sign * detail.q_kvar[step, places] / 1000
        net.sgen["p_mw"] += offered_mw.clip(upper=0)  # an idle wind turbine draws a little
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9, run_control=not net.controller.empty)
        branches = (net.res_line, net.res_trafo)
        found.append(
            [
                np.abs(net.res_bus.vm_pu[buses] - detail.voltage_pu[step]).max(),
                max(each.loading_percent.max() for each in branches) / 100 - series.max_loading[step],
                1000 * sum(each.pl_mw.sum() for each in branches) - series.losses_kw[step],
                1000 * offered_mw.clip(lower=0).sum() - series.pv_kw[step] - series.curtailed_kw[step],
                np.abs(net.trafo.tap_pos.to_numpy()[:, None] - series.tap_positions[step]).max(initial=0),
            ]
        )
    return Misses._make(np.abs(found).max(axis=0).tolist())

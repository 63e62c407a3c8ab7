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


def misses(net: Any, study: Study, controller: str, steps: Iterable[int]) -> Misses:
    """The loads come from SimBench, and the devices' powers from the study's `detail`."""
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
        offered_mw = given["sgen", "p_mw"].iloc[row]
        for table, sign in ((net.sgen, 1), (net.storage, -1)):
            places = [ids.index(name) for name in table.name]
            table["p_mw"] = sign * detail.p_kw[step, places] / 1000
            table["q_mvar"] = sign * detail.q_kvar[step, places] / 1000
        net.sgen["p_mw"] += offered_mw.clip(upper=0)  # an idle wind turbine draws a little
        pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
        branches = (net.res_line, net.res_trafo)
        found.append(
            [
                np.abs(net.res_bus.vm_pu[buses] - detail.voltage_pu[step]).max(),
                max(each.loading_percent.max() for each in branches) / 100 - series.max_loading[step],
                1000 * sum(each.pl_mw.sum() for each in branches) - series.losses_kw[step],
                1000 * offered_mw.clip(lower=0).sum() - series.pv_kw[step] - series.curtailed_kw[step],
            ]
        )
    return Misses._make(np.abs(found).max(axis=0).tolist())

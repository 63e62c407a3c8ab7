"""acnportal's least laxity first on depots that come as JSON on stdin.

It runs in a Python of its own, since acnportal needs a setuptools that still has pkg_resources. So it imports
nothing of evengrid.
"""

import json
import sys
import time
from datetime import datetime
from typing import Any

from acnportal import acnsim, algorithms

PERIOD_MIN = 15


def played(depot: dict[str, Any], *, has_minimum: bool) -> dict[str, float]:
    """The energy delivered and the CPU time taken, with whole amperes from 6 A or with any current at all."""
    network = acnsim.ChargingNetwork()
    for name, van in depot["vans"].items():
        whole_a = [0, *range(6, round(van["max_a"]) + 1)]
        evse = acnsim.FiniteRatesEVSE(name, whole_a) if has_minimum else acnsim.EVSE(name, van["max_a"])
        network.register_evse(evse, 1000 * van["kw_per_a"], 0)
    for number, limit in enumerate(depot["limits"]):
        network.add_constraint(acnsim.Current(limit["kw_per_a"]), limit["kw"], name=str(number))
    events = []
    for number, each in enumerate(depot["sessions"]):
        battery = acnsim.Battery(each["kwh"], 0, 1000)
        van = acnsim.EV(each["arrives"], each["leaves"], each["kwh"], each["charger"], str(number), battery)
        events.append(acnsim.PluginEvent(each["arrives"], van))
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    simulator = acnsim.Simulator(
        network, scheduler, acnsim.EventQueue(events), datetime(2025, 1, 1), period=PERIOD_MIN, verbose=False
    )
    began_s = time.process_time()
    simulator.run()
    cpu_s = time.process_time() - began_s
    return {"kwh": float(acnsim.total_energy_delivered(simulator)), "cpu_s": cpu_s}


if __name__ == "__main__":
    results = [
        {"stepped": played(depot, has_minimum=True), "continuous": played(depot, has_minimum=False)}
        for depot in json.load(sys.stdin)
    ]
    json.dump(results, sys.stdout)

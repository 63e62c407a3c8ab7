"""Small sites with profiles, for studies."""

import numpy as np

from evengrid.studying.timetable import Timetable
from tests.sites import MAINS, two_buses

STIFF = {"from": "A", "to": "B", "max_a": 100, "r_ohm": 1e-4, "x_ohm": 1e-5}
"""So that voltages and losses play no part, and right answers follow from the power alone."""
RATED_KW = np.sqrt(3) * 0.4 * 100


def hourly(*values, **target):
    return target | {"times_s": [3600 * hour for hour in range(len(values))], "values": list(values)}


def stiff_site(*devices, profiles, events=(), mains=MAINS, limit=1.0, **more):
    scenario = {"profiles": profiles, "events": list(events)} | more.pop("scenario", {})
    return two_buses(mains, *devices, line=STIFF, scenario=scenario, control={"limit": limit}, **more)


def one_window(site, times_s):
    (window,) = Timetable(site).windows(np.array([*times_s, times_s[-1] + 900], dtype=float))
    return window

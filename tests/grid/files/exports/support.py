"""A house with a roof, and made-up exports of its meter."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from evengrid_grid.notes import Caveat
from tests.importers.support import read, refusal, saved

SITE = """format: 2
voltage_kv: 0.4
buses: [{id: street}, {id: house, load_kw: 1}]
lines: [{from: street, to: house, cable: NAYY 4x50, length_m: 30, fuse_a: 63}]
devices: [{id: mains, bus: street, kind: grid}, {id: roof, bus: house, kind: pv, rated_kva: 10}]
scenario:
  profiles:
    - %s
"""
FRIDAY = datetime(2025, 3, 14)


class Played(NamedTuple):
    """What a scenario makes of its first profile."""

    start: str
    hours: float
    kwh: float
    values_kw: tuple
    notes: list

    @property
    def warnings(self):
        return [each for each in self.notes if isinstance(each, Caveat)]


def site_with(folder, table, keys=""):
    saved(folder, "meter.csv", table)
    return saved(folder, "site.yaml", SITE % f"{{file: meter.csv, {keys}}}")


def played(folder, table, keys=""):
    return _played(site_with(folder, table, keys))


def refused(folder, table, keys=""):
    return refusal(site_with(folder, table, keys))


def played_as_told(folder, message):
    """The table again, with the entry that a message prints."""
    entry = re.search(r"write the entry as (\{.*\})", message)[1]
    return _played(saved(folder, "site.yaml", SITE % entry))


def _played(path):
    reading = read(path)
    scenario = reading.grid.scenario
    profile = scenario.profiles[0]
    kwh = (np.diff(profile.times_s, append=scenario.clock_end_s) * profile.values_kw).sum() / 3600
    return Played(
        scenario.start, scenario.clock_end_s / 3600, round(kwh, 6), profile.values_kw, reading.notes
    )


def moments(count, minutes=15, first=FRIDAY):
    return [first + timedelta(minutes=minutes * i) for i in range(count)]


def table_of(header, form, values, minutes=15, first=FRIDAY):
    """`form` takes a row's start as t, its end as e, its value as v and its number as i."""
    starts = moments(len(values), minutes, first)
    rows = [
        form.format(t=t, e=t + timedelta(minutes=minutes), v=v, i=i)
        for i, (t, v) in enumerate(zip(starts, values, strict=True))
    ]
    return "\n".join([header, *rows, ""])

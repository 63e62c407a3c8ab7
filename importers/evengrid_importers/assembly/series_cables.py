"""Cables in series as one, so that the buses between them need no agent and no meter.

A surveyed feeder has a bus at every joint and bend. A bus goes if nothing is connected to it, and it only
passes the current on or ends a cable that carries none.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from evengrid_grid.notes import counted, listed
from evengrid_grid.schema.circuit import CABLE_ZERO_SEQUENCE
from evengrid_importers.assembly.buses_and_lines import LONGEST_LABEL, BusesAndLines
from evengrid_importers.assembly.topology import Edge
from evengrid_importers.parsed.network import SourceNetwork

MOST_SHIFT_PU = 1e-5
"""The most that moving a cable's charging to its new ends may change a voltage."""
_SHUNTS = ("c_nf", "g_us")


@dataclass(eq=False)
class _Run:
    """A line of the site, which may stand for several cables in series."""

    keys: dict[str, Any]
    link: Edge
    end_labels: dict[str, str]
    """The label of the cable at each of its two buses."""

    @property
    def is_closed_cable(self) -> bool:
        return "max_a" in self.keys and self.keys["closed"]

    def far_from(self, bus: str) -> str:
        far: str = self.keys["to" if self.keys["from"] == bus else "from"]
        return far

    def series(self, key: str) -> float:
        """An impedance of all its parallel cables together. The zero sequence defaults as in a site."""
        ohm: float = self.keys[key] if key in self.keys else CABLE_ZERO_SEQUENCE * self.keys[f"{key[0]}_ohm"]
        return ohm / self.count

    def added(self, key: str) -> float:
        """A rating or a shunt of all its parallel cables together."""
        value: float = self.keys.get(key, 0.0)
        return value * self.count

    @property
    def count(self) -> int:
        return int(self.keys["parallel"])


def join_cables(layout: BusesAndLines, *, kept: Collection[str], network: SourceNetwork) -> None:
    """Take the buses that serve nothing out of the layout. Those in `kept` stay."""
    runs = {
        _Run(keys, link, dict.fromkeys((keys["from"], keys["to"]), keys["label"])): None
        for keys, link in zip(layout.lines, layout.links, strict=True)
    }
    runs_at: dict[str, list[_Run]] = {bus: [] for bus in layout.buses}
    for run in runs:
        for bus in run.end_labels:
            runs_at[bus].append(run)
    gone = []
    waiting = list(layout.buses)
    for bus in waiting:
        if bus in kept or bus not in runs_at or not _is_spare(bus, runs_at[bus], layout.buses):
            continue
        last, *others = reversed(runs_at[bus])
        far = last.far_from(bus)
        if others:
            (heir,) = others
            near = heir.far_from(bus)
            is_ring = any(run.far_from(near) == far for run in runs_at[near])  # closed by an open tie
            if is_ring or heir.keys["unrated"] != last.keys["unrated"]:
                continue
            if not _can_move_charging([heir, last], network.frequency_hz):
                continue
            _extend(heir, last, bus)
            runs_at[far].append(heir)
        elif not _hand_on_charging(last, runs_at[far], network.frequency_hz):
            continue
        runs_at[far].remove(last)
        del runs[last], runs_at[bus], layout.buses[bus]
        gone.append(bus)
        waiting.append(far)
    layout.lines = [run.keys for run in runs]
    layout.links = [run.link for run in runs]
    if gone:
        network.notes.append(
            f"cables in series are joined and empty dead ends dropped, which saves "
            f"{counted(len(gone), 'bus')} ({listed(gone, 3)}); --cables keep keeps them"
        )


def _is_spare(bus: str, runs: list[_Run], buses: dict[str, dict[str, Any]]) -> bool:
    """Whether a bus has only one or two cables, no load, and no band that its neighbours do not watch."""
    if not 1 <= len(runs) <= 2 or not all(run.is_closed_cable for run in runs):
        return False
    if any(value for key, value in buses[bus].items() if key.startswith(("load_", "shunt_"))):
        return False
    band = buses[bus]["voltage_band_pu"]
    others = [buses[run.far_from(bus)]["voltage_band_pu"] for run in runs]
    return all(band.low <= other.low and other.high <= band.high for other in others)


def _can_move_charging(runs: list[_Run], frequency_hz: float) -> bool:
    ohm = sum(math.hypot(run.series("r_ohm"), run.series("x_ohm")) for run in runs)
    siemens = sum(
        1e-9 * math.tau * frequency_hz * run.added("c_nf") + 1e-6 * run.added("g_us") for run in runs
    )
    return ohm * siemens / 2 <= MOST_SHIFT_PU


def _hand_on_charging(dead_end: _Run, neighbours: list[_Run], frequency_hz: float) -> bool:
    """Add a dead end's charging to a neighbouring cable's, and return whether none is left."""
    if not any(map(dead_end.added, _SHUNTS)):
        return True
    heir = next((run for run in neighbours if run is not dead_end and run.is_closed_cable), None)
    if heir is None or not _can_move_charging([heir, dead_end], frequency_hz):
        return False
    for key in filter(dead_end.added, _SHUNTS):
        heir.keys[key] = (heir.added(key) + dead_end.added(key)) / heir.count
    return True


def _extend(run: _Run, other: _Run, bus: str) -> None:
    """Lengthen `run` by `other`, which meets it at `bus`. It is full when the weaker of them is."""
    far = other.far_from(bus)
    count = run.count if run.count == other.count else 1
    states_zero = "r0_ohm" in run.keys or "r0_ohm" in other.keys
    impedances = ("r_ohm", "x_ohm", *(("r0_ohm", "x0_ohm") if states_zero else ()))
    keys: dict[str, Any] = {key: (run.series(key) + other.series(key)) * count for key in impedances}
    keys |= {key: total / count for key in _SHUNTS if (total := run.added(key) + other.added(key))}
    keys["max_a"] = min(run.added("max_a"), other.added("max_a")) / count
    keys["from" if run.keys["from"] == bus else "to"] = far
    run.keys |= keys | {"parallel": count}
    del run.end_labels[bus]
    run.end_labels[far] = other.end_labels[far]
    run.keys["label"] = " to ".join(run.end_labels[run.keys[end]] for end in ("from", "to"))[:LONGEST_LABEL]
    run.link = Edge(run.link.start, run.link.end, branches=run.link.branches + other.link.branches)

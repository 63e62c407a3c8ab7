"""A recorded day as a profile: each minute's mean loads and available power, and the site that plays them."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterator, Set
from datetime import datetime
from pathlib import Path
from statistics import fmean

from evengrid_grid.files.grid_file import write_grid
from evengrid_grid.files.text import write_text
from evengrid_grid.network import Network
from evengrid_grid.schema.scenario import BUS_QUANTITIES, LOAD_QUANTITIES
from evengrid_grid.state import State
from evengrid_importers.sources import RECORDED_DAY

PROFILE = "profile.csv"
_TIME = "time"
_KEYS = {"pv": "available_kw", "load": "demand_kw", "grid": "voltage_pu"}
_HEADING = "The site with the loads, sun and mains voltage that were recorded on this day."


def headings_of(network: Network) -> list[str]:
    keys = BUS_QUANTITIES if network.is_unbalanced else LOAD_QUANTITIES
    loads = [f"{bus}.{key}" for bus in network.bus_ids for key in keys]
    return loads + [f"{part.id}.{_KEYS[part.role]}" for part in network.devices if part.role in _KEYS]


def _values_of(network: Network, state: State, asleep: Set[str]) -> Iterator[tuple[str, float]]:
    """Yields each heading that has a reading, with the value that it would have without control."""
    assert state.ac
    gaps = state.gaps
    phases = state.phases
    for i, bus in enumerate(network.bus_ids):
        if i not in gaps.loads:
            loads = (state.loads_kw[i], state.ac.loads_kvar[i])
            by_phase = (0.0, 0.0, *phases.loads_kw[i], *phases.loads_kvar[i]) if phases else ()
            yield from zip((f"{bus}.{key}" for key in BUS_QUANTITIES), by_phase or loads, strict=False)
    for n, (part, i) in enumerate(zip(network.devices, network.device_buses, strict=True)):
        if part.role == "grid" and i not in gaps.buses:
            yield f"{part.id}.voltage_pu", fmean(phases.voltages_pu[i]) if phases else state.voltages_pu[i]
        elif part.role in ("pv", "load") and (n not in gaps.devices or part.id in asleep):
            yield f"{part.id}.{_KEYS[part.role]}", abs(state.devices[n].wish_kw)


class DayProfile:
    """Writes one day's profile a minute at a time. It goes on with one that is in the folder already."""

    def __init__(self, network: Network, folder: Path) -> None:
        self.path = folder / PROFILE
        self._network = network
        self._headings: list[str] = []
        """The columns in the file. One without any reading is left out, or it would be refused."""
        self._minute = ""
        self._samples: dict[str, list[float]] = defaultdict(list)

    def add(self, moment: datetime, state: State, asleep: Set[str]) -> None:
        """`asleep` names the devices that deliver nothing and therefore give no reading."""
        minute = moment.isoformat(timespec="minutes")
        if minute != self._minute:
            self.flush()
            self._minute = minute
        for heading, value in _values_of(self._network, state, asleep):
            self._samples[heading].append(value)

    def flush(self) -> None:
        row = {heading: f"{fmean(values):z.4f}" for heading, values in self._samples.items()}
        self._samples.clear()
        if not row:
            return
        row[_TIME] = self._minute
        if row.keys() <= set(self._headings):
            with self.path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self._headings, lineterminator="\n").writerow(row)
        else:
            self._rewrite(row)

    def _rewrite(self, last: dict[str, str]) -> None:
        rows = [*self._rows_before(datetime.fromisoformat(last[_TIME])), last]
        filled = {heading for row in rows for heading, cell in row.items() if cell}
        self._headings = [_TIME, *(each for each in headings_of(self._network) if each in filled)]
        text = io.StringIO()
        writer = csv.DictWriter(text, self._headings, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        write_text(self.path, text.getvalue())
        scenario = {"profiles": [{"file": PROFILE}]}
        write_grid(self._network.grid, self.path.with_name(RECORDED_DAY), _HEADING, scenario=scenario)

    def _rows_before(self, moment: datetime) -> Iterator[dict[str, str]]:
        """Leaves out what a power cut has torn, and what lies ahead of a clock that was set back."""
        text = self.path.read_text(encoding="utf-8", errors="replace") if self.path.exists() else ""
        for row in csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1])):
            try:
                if datetime.fromisoformat(row[_TIME]) < moment:
                    yield row
            except (KeyError, TypeError, ValueError):
                continue

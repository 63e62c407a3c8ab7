"""One table as profiles: which column drives what, and its values from row to row."""

import re
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evengrid_grid.arrays import Vector
from evengrid_grid.errors import GridError
from evengrid_grid.fields import LARGEST
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_headings import (
    MAX_LIKELY_MULTIPLIER,
    Headings,
    is_multiplier_heading,
    may_be_multiplier_heading,
    share_of,
    stated_loads_kw,
)
from evengrid_grid.files.profile_power import Power, PowerReader, UnitFinder
from evengrid_grid.files.profile_rows import keep_where
from evengrid_grid.files.profile_table import (
    MOST_CELLS,
    SAMPLE_ROWS,
    folded,
    interval_columns,
    read_profile_table,
    unfolded,
)
from evengrid_grid.files.profile_times import GAP_STEPS, RowTimes, TimeReader
from evengrid_grid.files.scenario_clock import FileProfiles
from evengrid_grid.files.time_columns import find_time_columns
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.schema.clock_time import clock_time_text, is_dated, later
from evengrid_grid.schema.scenario import (
    NEVER_NEGATIVE,
    Profile,
    ProfileSource,
    RisingTimes,
    SeriesKey,
    check_series_value,
)

STANDBY_SHARE = 0.02
"""A logger shows a little below 0 for an inverter at night. Up to this share of the peak, that is 0."""
DAY_ROWS_HEADING = "readings"
"""What `columns` calls the values of a table with a row for each day."""
_HAVE_ENERGY = ("load_", "available_", "demand_", "schedule_")


def read_series(
    entry: ProfileFile, document: dict[str, Any], *, folder: Path, speed_up: float, notes: list[str]
) -> FileProfiles:
    """The profiles of the file that an entry names. `document` is the grid file's, and still unchecked."""
    found = _SeriesColumns(entry, document, folder=folder, notes=notes)
    table = found.table
    columns = sorted({each for summed in found.series.values() for each in summed} | set(found.multiplier))
    table.settle_decimal(columns, entry.decimal)
    times = TimeReader(table, found.time_columns, entry, values=columns, notes=notes).read()
    if len(table.rows) * (len(found.series) + len(found.loads_kw) * len(found.multiplier)) > MOST_CELLS:
        raise GridError(f"gives more than the limit of {MOST_CELLS:,} values", file=table.sheet.place)
    trial = PowerReader(table, times, entry, notes=[])
    powers = (
        trial.read(i, key.quantity, heading=table.headings[i])
        for key in found.series
        for i in found.series[key]
    )
    if np.any(times.shift_s) and found.series and all(each.is_counter for each in powers):
        times = times.as_stamped()
    maker = _ProfileMaker(found, times, entry, speed_up=speed_up, notes=notes)
    multiplied = maker.multiplied() if found.multiplier else []
    own = [maker.own(driven, summed) for driven, summed in found.series.items()]
    maker.note_gaps()
    start = clock_time_text(times.start, dated=is_dated(times.start)) if times.start else None
    return FileProfiles(
        table.sheet.place, start, speed_up, profiles=multiplied + own, multiplied=len(multiplied)
    )


class _SeriesColumns:
    """A table with its time columns, the columns that add up to each series, and any multiplier."""

    def __init__(
        self, entry: ProfileFile, document: dict[str, Any], *, folder: Path, notes: list[str]
    ) -> None:
        self._entry = entry
        self._notes = notes
        self._chosen = {folded(heading) for summed in (entry.columns or {}).values() for heading in summed}
        self.ids = Headings(document)
        self.loads_kw = stated_loads_kw(document)
        self.table = read_profile_table(
            entry, folder=folder, is_series=self._is_series, noun=self.ids.noun, notes=notes
        )
        keep_where(self.table, entry)
        if intervals := interval_columns(self.table.sheet, self._is_series):
            self._unfold(intervals)
        self.time_columns = find_time_columns(self.table, entry)
        self.multiplier: list[int] = []
        self.series = self._chosen_series() if self._entry.columns else self._headed_series()

    def _is_named(self, heading: str) -> bool:
        if self._chosen:
            return folded(heading) in self._chosen
        return self.ids.driven(heading, self._entry.quantity) is not None

    def _is_multiplier(self, heading: str) -> bool:
        if self._entry.multiplier is not None:
            return folded(heading) == folded(self._entry.multiplier)
        return not self._chosen and is_multiplier_heading(heading) and not self._is_named(heading)

    def _is_series(self, heading: str) -> bool:
        return self._is_named(heading) or self._is_multiplier(heading)

    def _unfold(self, intervals: dict[int, str]) -> None:
        """Give each interval of a table of days its own row. A site's only load needs no naming."""
        entry = self._entry
        self.table.settle_decimal(list(intervals), entry.decimal)
        heading = next((summed[0] for summed in (entry.columns or {}).values()), DAY_ROWS_HEADING)
        self.table = unfolded(self.table, intervals, heading=entry.multiplier or heading)
        if not (entry.columns or entry.multiplier) and len(self.loads_kw) == 1:
            load = next(iter(self.loads_kw)).target.name
            self._entry = entry.model_copy(update={"columns": {load: (heading,)}})
            self._chosen = {heading}
            self._notes.append(f"{self.table.sheet.place}: its days drive {load}, the only load")

    def _chosen_series(self) -> dict[SeriesKey, list[int]]:
        entry = self._entry
        if entry.multiplier is not None:
            self.multiplier = [self.table.column(entry.multiplier)]
        found: dict[SeriesKey, list[int]] = {}
        for name, headings in (entry.columns or {}).items():
            driven = self.ids.driven(name, entry.quantity)
            if driven is None:
                raise GridError(f"unknown {self.ids.noun} {name!r}{self.ids.hint(name)}", ("columns", name))
            _add(found, driven, [self.table.column(heading) for heading in headings])
        return found

    def _headed_series(self) -> dict[SeriesKey, list[int]]:
        """A series for every column of numbers, whose heading must name a bus or a device."""
        entry = self._entry
        table = self.table
        sheet = table.sheet
        headings = table.headings
        columns = self._columns_of_numbers()
        if entry.multiplier is not None:
            self.multiplier = [table.column(entry.multiplier)]
            columns = [i for i in columns if sheet.has_header and self._is_named(headings[i])]
        else:
            self.multiplier = [i for i in columns if self._is_multiplier(headings[i])][:1]
        if not self.multiplier and len(columns) == 1 and entry.quantity is None:
            heading = headings[columns[0]]
            is_vague = not sheet.has_header or (
                may_be_multiplier_heading(heading) and not self._is_named(heading)
            )
            if is_vague and not UnitFinder(table, entry).of(columns[0], heading):
                self.multiplier = columns
        found: dict[SeriesKey, list[int]] = {}
        for column in (i for i in columns if i not in self.multiplier):
            driven = self.ids.driven(headings[column], entry.quantity) if sheet.has_header else None
            if driven is None:
                raise self._unknown(column, columns)
            _add(found, driven, [column])
        if not found and not self.multiplier:
            raise sheet.header_fault(f"no column names a {self.ids.noun}")
        return found

    def _columns_of_numbers(self) -> list[int]:
        table = self.table
        passed = {*self.time_columns.all, *map(table.column, self._entry.where or ())}
        numbers = []
        remarks = []
        for i, heading in enumerate(table.headings):
            is_headed = bool(heading) and table.sheet.has_header
            if i in passed or not (is_headed or table.is_filled(i).any()):
                continue
            if (
                i in table.named
                or i not in table.text_columns
                or any(re.match(r"[-+.,]*\d", cell) for cell in table.words(i))
            ):
                numbers.append(i)
            else:
                remarks.append(repr(heading))
        if remarks:
            self._notes.append(f"{table.sheet.place}: columns of text are not used: {listed(remarks)}")
        return numbers

    def _unknown(self, column: int, columns: list[int]) -> GridError:
        """The fault of a column that names nothing, with the entry that would most likely open the table."""
        table = self.table
        headings = table.headings
        named = {
            headings[i]: headings[i]
            for i in columns
            if table.sheet.has_header and self._is_named(headings[i])
        }
        units = UnitFinder(table, self._entry)
        likeliest = max(
            columns, key=lambda i: (bool(units.of(i, headings[i])), len(set(table.text(i, SAMPLE_ROWS))) > 1)
        )
        heading = headings[likeliest]
        chosen = named or {self.ids.likeliest(heading, self.loads_kw): heading}
        remedy = f"to say which column drives what, {self._entry.amended(columns=chosen)}"
        if not table.sheet.has_header:
            cause = (
                f"has no header; say which column drives which {self.ids.noun}: {remedy.partition(', ')[2]}"
            )
            return table.sheet.header_fault(
                f"{cause}, or if the commas are decimal marks, give decimal: comma"
            )
        hint = self.ids.hint(headings[column]) or f"; {remedy}, or for all loads give multiplier:"
        if hint.endswith("?") and not named:
            hint += f" Else, {remedy}"
        return table.sheet.header_fault(f"is not a {self.ids.noun} of this grid{hint}", column=column)


def _add(found: dict[SeriesKey, list[int]], driven: SeriesKey, columns: list[int]) -> None:
    if driven in found:
        raise GridError(f"{driven.quantity} of {driven.target} has a profile already")
    found[driven] = columns


class _ProfileMaker:
    """Makes a table's profiles, which are checked here in arrays, and share their times and equal values."""

    def __init__(
        self, found: _SeriesColumns, times: RowTimes, entry: ProfileFile, *, speed_up: float, notes: list[str]
    ) -> None:
        self._found = found
        self._table = found.table
        self._place = found.table.sheet.place
        self._times = times
        self._entry = entry
        self._speed_up = speed_up
        self._notes = notes
        self._reader = PowerReader(found.table, times, entry, notes)
        self._shared_times: dict[bytes, tuple[float, ...]] = {}
        self._blanks = 0
        self._has_energy = False

    def own(self, driven: SeriesKey, columns: list[int]) -> Profile:
        table = self._table
        ids = self._found.ids
        headings = [table.headings[i] for i in columns]
        if fault := ids.fault(driven):
            raise table.sheet.header_fault(fault, column=columns[0])
        if driven.target.bus and ids.is_shared(headings[0]):
            self._notes.append(
                f"{self._place}: {headings[0]!r} drives the bus of that name; for the device, add .key"
            )
        parts = [
            self._reader.read(column, driven.quantity, heading="" if ids.is_id(heading) else heading)
            for column, heading in zip(columns, headings, strict=True)
        ]
        power = parts[0]
        if len(parts) > 1:
            values = pd.DataFrame([each.values for each in parts]).sum(min_count=1).to_numpy()
            power = power._replace(
                values=values, read_as=" + ".join(dict.fromkeys(each.read_as for each in parts))
            )
        if np.isnan(power.values).all():
            raise table.sheet.header_fault("has no values", column=columns[0])
        power = power._replace(values=self._checked(power.values, driven, columns[0]))
        return self._profile(driven, power, column=" + ".join(headings))

    def multiplied(self) -> list[Profile]:
        entry = self._entry
        sheet = self._table.sheet
        (column,) = self._found.multiplier
        heading = self._table.headings[column]
        factors = self._table.numbers(column) * entry.scale * share_of(sheet, column)
        if np.isnan(factors).all():
            raise sheet.header_fault("has no values", column=column)
        if not self._found.loads_kw:
            raise sheet.header_fault("multiplies the loads, and the grid has none", column=column)
        bus = self._found.ids.likeliest(heading, self._found.loads_kw)
        remedy = f"if it is one bus's kW, {entry.amended(columns={bus: heading})}"
        if (most := np.nanmax(factors)) > MAX_LIKELY_MULTIPLIER and entry.multiplier is None:
            cause = f"reaches {most:g}, which is much for a multiplier; if it is in percent, give scale: 0.01"
            raise sheet.header_fault(
                f"{cause}; {remedy}; if it is right, multiplier: {heading}", column=column
            )
        note = f"{sheet.place}: column {heading} multiplies every load that has no profile of its own"
        is_said = entry.multiplier is not None or is_multiplier_heading(heading)
        self._notes.append(
            note if is_said else Caveat(f"{note}; confirm that with multiplier: {heading}, or {remedy}")
        )
        return [
            self._profile(
                driven,
                Power(self._checked(load_kw * factors, driven, column), f"multiplier of {load_kw:g} kW"),
                column=heading,
            )
            for driven, load_kw in self._found.loads_kw.items()
        ]

    def note_gaps(self) -> None:
        if self._blanks:
            cause = f"an empty cell, or text, is taken as no reading, not as 0; there are {self._blanks:,}"
            self._notes.append(f"{self._place}: {cause}")
        times = self._times
        missing = np.diff(times.times_s) > GAP_STEPS * times.lengths_s[:-1]
        if (self._has_energy or times.states_ends) and missing.any():
            hours = (np.diff(times.times_s) - times.lengths_s[:-1])[missing].sum() / 3600
            cause = f"{hours:,.4g} h have no row, first after line {self._table.line(missing.argmax())}"
            self._notes.append(Caveat(f"{self._place}: {cause}; the power before each gap holds through it"))

    def _checked(self, values: Vector, driven: SeriesKey, column: int) -> Vector:
        """Place any fault of a series in the table, and take standby readings as 0."""
        quantity = driven.quantity
        least = float(np.nanmin(values))
        most = float(np.nanmax(values))
        if quantity in NEVER_NEGATIVE and -STANDBY_SHARE * most <= least < 0:
            heading = self._table.headings[column]
            self._notes.append(f"{self._place}: {heading!r} falls to {least:g}, which is taken as 0")
            values = np.maximum(values, 0.0)
            least = 0.0
        for extreme in (least, most):
            try:
                if abs(extreme) > LARGEST:
                    raise ValueError(f"comes to {extreme:g}, which is beyond any grid")
                check_series_value(quantity, extreme)
            except ValueError as error:
                turned = self._entry.amended(scale=-self._entry.scale)
                hint = (
                    f"; if the file counts it as negative, {turned}"
                    if least < 0 and most <= -STANDBY_SHARE * least
                    else ""
                )
                raise self._table.fault((values == extreme).argmax(), column, f"{error}{hint}") from None
        return values

    def _profile(self, driven: SeriesKey, power: Power, *, column: str) -> Profile:
        times = self._times
        values = power.values
        times_s = times.times_s
        rows = np.flatnonzero(~np.isnan(values))
        self._blanks += len(values) - len(rows) - power.is_counter
        self._has_energy |= power.is_energy and not power.is_counter
        if power.is_counter:
            times_s = times_s + times.shift_s
            end_s = times_s[rows[-1] + 1]
        else:
            end_s = times_s[rows[-1]] + np.nan_to_num(times.lengths_s[rows[-1]])
        if len(rows) < len(values):
            if self._entry.between == "hold":  # the same values, and the last row keeps its length
                values = pd.Series(values).ffill().to_numpy()
                rows = np.arange(rows[0], rows[-1] + 1)
            times_s = times_s[rows]
            values = values[rows]
        # A scenario holds its last row as long as the one before. A further row makes that end at `end_s`.
        held_s = 2 * times_s[-1] - times_s[max(len(times_s) - 2, 0)]
        if not (power.is_energy or times.states_ends or np.any(times.shift_s)):
            end_s = held_s
        elif abs(held_s - end_s) > 1e-3:
            times_s = np.append(times_s, (times_s[-1] + end_s) / 2)
            values = np.append(values, values[-1])
        codes, distinct = pd.factorize(values, size_hint=1024)
        if power.is_energy or power.read_as[0] != "k":
            distinct = distinct.round(9)
        energy_kwh = float((values * np.diff(times_s, append=end_s)).sum()) / 3600
        source = ProfileSource(
            file=Path(self._entry.file.replace("\\", "/")).name,
            column=column,
            unit=power.read_as,
            start=_moment(times.start, times_s[0]),
            end=_moment(times.start, end_s),
            energy_kwh=round(energy_kwh, 6) if driven.quantity.startswith(_HAVE_ENERGY) else None,
            peak_kw=float(distinct[np.abs(distinct).argmax()]),
        )
        key = b"" if times_s is times.times_s else times_s.tobytes()
        if key not in self._shared_times:
            self._shared_times[key] = RisingTimes((times_s / self._speed_up).tolist())
        return Profile.model_construct(
            **driven.target._asdict(),
            quantity=driven.quantity,
            between=self._entry.between,
            times_s=self._shared_times[key],
            values_kw=tuple(distinct.astype(object)[codes].tolist()),
            source=source,
        )


def _moment(start: datetime | None, t_s: float) -> str:
    if start is None:
        return f"{t_s:g} s"
    moment = later(start, float(t_s))
    if is_dated(start):
        return clock_time_text(moment, dated=True).partition("[")[0]
    days = (moment.date() - start.date()).days
    return f"{moment.hour + 24 * days:02}:{moment:%M}"

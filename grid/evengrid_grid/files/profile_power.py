"""A column's readings as power: from its unit, from each interval's energy, or from a meter's count."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from evengrid_grid.arrays import Vector
from evengrid_grid.errors import GridError
from evengrid_grid.fields import Quantity
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.profile_table import SAMPLE_ROWS, ProfileTable, split_unit
from evengrid_grid.files.profile_times import RowTimes
from evengrid_grid.files.profile_units import ProfileUnit, is_unit, other_unit_in, unit_in
from evengrid_grid.files.tables import is_number
from evengrid_grid.notes import Caveat

_COUNTER = re.compile(
    r"(?i)counter|[ck]umul|acumul|z(ä|ae|a)hlerst|meter.?stand|tellerstand|m[äå]larst|lifetime|\bindex\b"
    r"|meter.?read|register.?read|\b[12]\.8\.\d"
)
_MAYBE_COUNTER = re.compile(
    r"(?i)total|reading|register|gesamt|stand\b|today|to.date|day.?yield|\bsum\b|lectura"
)
_ENERGY = re.compile(
    r"(?i)energ|énerg|consum|consomm|usage|verbr(au|ui)[ck]|arbeit|yield|ertrag|volume|readings"
)
_UNIT_LABEL = re.compile(r"(?i)\b(units?|(ma(ß|ss))?einheit|unit[éeà]|unidade?|eenheid|enhet|uom)\b")
_VALUES_IN = re.compile(r"(?i)^(?!.*(total|sum|gesamt|peak|max)).*\b(in|en|em) +\w+[ .)]*$")


class Power(NamedTuple):
    values: Vector
    """The value in each row's interval, or NaN for no reading."""
    read_as: str
    is_energy: bool = False
    is_counter: bool = False


class _Stated(NamedTuple):
    unit: ProfileUnit
    per_kilo: Vector | float
    """The factor to kW or kWh, for each row if the prefix changes from row to row."""


class PowerReader:
    """Reads the columns of a table whose rows have been put in order."""

    def __init__(self, table: ProfileTable, times: RowTimes, entry: ProfileFile, notes: list[str]) -> None:
        self._table = table
        self._times = times
        self._entry = entry
        self._notes = notes
        self._units = UnitFinder(table, entry)

    def read(self, column: int, quantity: Quantity, *, heading: str) -> Power:
        """`heading` is the part of the column's heading that may state a unit, and so is no id."""
        entry = self._entry
        numbers = self._table.numbers(column)
        if not quantity.endswith(("_kw", "_kvar")):
            return Power(numbers * entry.scale, read_as=quantity.rpartition("_")[2])
        own = "kvar" if quantity.endswith("_kvar") else "kW"
        stated = self._units.of(column, heading)
        if stated is None and (
            entry.counter or (_COUNTER.search(heading) and _never_falls(numbers) and entry.scale == 1)
        ):
            stated = _Stated(ProfileUnit("k", own[1:], is_energy=True), 1.0)
            self._doubt(
                column, f"states no unit, and is taken as a count of {stated.unit}", unit=str(stated.unit)
            )
        if stated is None:
            self._question_kw(column, numbers, heading)
            return Power(numbers * entry.scale, read_as=f"{own} (assumed){_times(entry.scale)}")
        unit = stated.unit
        if unit.base == "var" and own == "kW":
            cause = f"is in {unit}, and would drive {quantity}; under columns, name BUS.load_kvar for it"
            raise self._fault(column, cause)
        if unit.base == "VA":
            self._notes.append(f"{self._name(column)} is in {unit}, and is taken at a power factor of 1")
        numbers = numbers * stated.per_kilo
        if unit.is_energy and self._is_counter(column, numbers, heading, unit):
            scale = self._scale(column, unit, per_hour=1.0)
            power = self._from_counter(column, numbers)
            return Power(power * scale, f"{unit} counter{_times(scale)}", is_energy=True, is_counter=True)
        if not unit.is_energy:
            scale = self._scale(column, unit, per_hour=1.0)
            return Power(numbers * scale if scale != 1 else numbers, f"{unit}{_times(scale)}")
        lengths_s = self._times.lengths_s
        if np.isnan(lengths_s).any():
            remedy = f"for a quarter of an hour, {entry.amended(step_s=900)}"
            raise self._fault(column, f"is in {unit}, and one row does not tell how long that took; {remedy}")
        scale = self._scale(column, unit, per_hour=3600 / float(np.median(lengths_s)))
        return Power(
            numbers * 3600 / lengths_s * scale, f"{unit} per interval{_times(scale)}", is_energy=True
        )

    def _name(self, column: int) -> str:
        return f"{self._table.sheet.place}: column {self._table.headings[column]}"

    def _fault(self, column: int, cause: str) -> GridError:
        return self._table.sheet.header_fault(cause, column=column)

    def _doubt(self, column: int, cause: str, **keys: object) -> None:
        self._notes.append(
            Caveat(f"{self._name(column)} {cause}; to settle that, {self._entry.amended(**keys)}")
        )

    def _question_kw(self, column: int, numbers: Vector, heading: str) -> None:
        """Question a column that states no unit, if anything speaks against kW."""
        if self._entry.scale != 1:
            return
        if other := other_unit_in(heading):
            raise self._fault(
                column, f"is in {other}, which is no power; give the kW of one {other} as scale"
            )
        if self._times.start is None:
            return
        if _never_falls(numbers) and _is_surely_counter(numbers):
            cause = "only rises, like a meter's count of kWh, but states no unit and is taken as kW"
            self._doubt(column, cause, unit="kWh", counter=True)
        elif self._times.lengths_s[0] != 3600 and (self._units.mentioned or _ENERGY.search(heading)):
            unit = self._units.mentioned or "kWh"
            self._doubt(
                column, f"states no unit and is taken as kW, though it may be in {unit}", unit=str(unit)
            )

    def _scale(self, column: int, unit: ProfileUnit, *, per_hour: float) -> float:
        """What is left of the entry's scale, without any part that was meant to convert the unit."""
        scale = left = self._entry.scale
        if abs(scale) in (0, 1):
            return scale
        if abs(math.log(abs(scale) / unit.per_kilo)) < abs(math.log(abs(scale))):
            left /= unit.per_kilo
        times = abs(left) / per_hour
        is_whole = round(times) >= 1 and math.isclose(times, round(times), rel_tol=0.01)
        if is_whole and per_hour != 1 and (not self._entry.unit or left != scale):
            left = math.copysign(round(times), left)
        left = round(left, 9)
        if abs(left) == 1:
            self._notes.append(
                f"{self._name(column)} is in {unit}, which is converted once, so scale is not needed"
            )
        elif left != scale or (per_hour != 1 and not self._entry.unit):
            cause = f"is converted from {unit} and then multiplied by {left:g}, from scale: {scale:g}"
            self._doubt(column, cause, unit=str(unit), scale=left)
        return left

    def _is_counter(self, column: int, numbers: Vector, heading: str, unit: ProfileUnit) -> bool:
        if self._entry.counter is not None:
            return self._entry.counter
        counts = _without_dropouts(numbers)
        counts = counts[~np.isnan(counts)]
        steps = np.diff(counts)
        rises = int((steps > 0).sum())
        falls = steps < 0
        words = " ".join([heading, *(cells[column] for cells in self._table.labels), *self._units.registers])
        if len(counts) > 1 and not falls.any() and _COUNTER.search(words):
            return True
        are_resets = (counts[1:][falls] < counts[:-1][falls] / 2).all()
        is_named = bool(_COUNTER.search(words) or _MAYBE_COUNTER.search(words))
        if rises < max(2, (2 if is_named else 3) * falls.sum()) or not (are_resets or _is_far_up(counts)):
            return False
        if (
            is_named and (rises >= 6 or _COUNTER.search(words) or counts[0] > 3 * steps.max())
        ) or _is_surely_counter(counts):
            return True
        if rises >= 6 or counts[0] > 10 * steps.max():
            remedy = f"{self._entry.amended(counter=True)}, or with counter: false"
            raise self._fault(
                column, f"keeps rising, so it may be a meter's count or the {unit} of each interval; {remedy}"
            )
        if not falls.any():
            self._doubt(
                column, f"only rises, but is taken as the {unit} of each interval, not a count", counter=False
            )
        return False

    def _from_counter(self, column: int, numbers: Vector) -> Vector:
        """The mean power from each reading to the next. The last row has none."""
        counts = _without_dropouts(numbers)
        rows = np.flatnonzero(~np.isnan(counts))
        if len(rows) < 2:
            raise self._fault(column, "is a meter's count, which needs two readings or more")
        counts = counts[rows]
        hours = np.diff((self._times.times_s + self._times.shift_s)[rows]) / 3600
        gains = np.diff(counts)
        most = np.max(gains / hours, initial=0) * hours
        is_reset = (gains < 0) & ((counts[1:] < counts[:-1] / 2) | (-gains > 10 * most))
        # After a reset the count starts from 0, and a register that is full turns over at a power of ten.
        to_full = 10 ** np.ceil(np.log10(np.maximum(counts[:-1], 1))) - counts[:-1]
        restarted = counts[1:] + np.where((to_full < most) & (counts[:-1] > 999), to_full, 0)
        gains = np.where(is_reset, np.where(restarted <= 3 * most, restarted, np.nan), gains)
        if is_reset.any():
            line = self._table.line(rows[is_reset.argmax() + 1])
            self._notes.append(
                f"{self._name(column)} starts its count anew {is_reset.sum():,} times, first in line {line}"
            )
        power = np.full(len(numbers), np.nan)
        power[rows[0] : rows[-1]] = (gains / hours).repeat(np.diff(rows))
        return power


class UnitFinder:
    """Finds a column's unit: in the entry, its cells, its heading, a row, a column, a legend or the title."""

    def __init__(self, table: ProfileTable, entry: ProfileFile) -> None:
        self._table = table
        self._entry = entry
        samples = {i: Counter(filter(None, table.text(i, SAMPLE_ROWS))) for i in table.text_columns}
        self._unit_columns = [
            i
            for i, cells in samples.items()
            if 2 * sum(cells[each] for each in cells if unit_in(each)) > cells.total()
        ]
        self.registers = [cell for cells in samples.values() if len(cells) == 1 for cell in cells]
        """The text that every row has, such as the name of a register."""
        titles = [" ".join(cells) for cells in table.title]
        self.mentioned = next((unit for unit in map(unit_in, titles) if unit and str(unit) != "kW"), None)
        """A unit that the title names in passing."""
        words = [cell for cells in table.title for cell in cells]
        is_labelled = any(_UNIT_LABEL.search(cell) for cell in words)
        stated = {unit_in(cell) for cell in words if _UNIT_LABEL.search(cell) or _VALUES_IN.search(cell)}
        for cells in table.title:
            if is_labelled or not any(map(is_number, cells)):
                stated |= {unit_in(cell) for cell in cells if is_unit(cell)}
        stated.discard(None)
        self._in_title = stated.pop() if len(stated) == 1 else None

    def of(self, column: int, heading: str) -> _Stated | None:
        if self._entry.unit and (unit := unit_in(f"({self._entry.unit})")):
            return _Stated(unit, unit.per_kilo)
        table = self._table
        if any(split_unit(cell)[1] for cell in table.words(column)):
            return self._by_row(column, [split_unit(cell)[1] for cell in table.text(column)])
        if unit := next(filter(None, self._above(column, heading)), None):
            return _Stated(unit, unit.per_kilo)
        if self._unit_columns and not other_unit_in(heading):
            nearest = min(self._unit_columns, key=lambda i: (i != column + 1, abs(i - column)))
            return self._by_row(nearest, list(table.text(nearest)))
        if self._in_title and not other_unit_in(heading):
            return _Stated(self._in_title, self._in_title.per_kilo)
        return None

    def _above(self, column: int, heading: str) -> Iterator[ProfileUnit | None]:
        table = self._table
        yield unit_in(heading, is_heading=True)
        yield from (unit_in(cells[column]) for cells in table.labels)
        legend = f"{table.headings[column]}:"
        remarks = (*table.footer, *(" ".join(cells) for cells in table.title))
        yield from (unit_in(text) for text in remarks if text.startswith(legend))

    def _by_row(self, column: int, cells: list[str]) -> _Stated | None:
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        units = [unit_in(cell) for cell in distinct]
        first = next(filter(None, units), None)
        if first is None:
            return None
        for code, unit in enumerate(units):
            if distinct[code] and (
                unit is None or (unit.base, unit.is_energy) != (first.base, first.is_energy)
            ):
                cause = f"has both {first} and {distinct[code]}; choose the rows of one with where:"
                raise self._table.fault((codes == code).argmax(), column, cause)
        return _Stated(first, np.array([(unit or first).per_kilo for unit in units])[codes])


def _times(scale: float) -> str:
    return "" if scale == 1 else f" x {scale:g}"


def _never_falls(numbers: Vector) -> bool:
    return not any((each < np.fmax.accumulate(each)).any() for each in (numbers[:SAMPLE_ROWS], numbers))


def _is_far_up(counts: Vector) -> bool:
    """Whether the values dwarf their rises, as a count does after a while."""
    steps = np.diff(counts)
    return bool(
        (steps > 0).sum() >= 2 and counts[0] > 50 * np.median(steps[steps > 0]) and (steps < 0).mean() < 0.1
    )


def _is_surely_counter(numbers: Vector) -> bool:
    counts = numbers[~np.isnan(numbers)]
    steps = np.diff(counts)
    rises = (steps > 0).sum()
    return (rises >= 30 and not (steps < 0).any()) or (
        _is_far_up(counts) and (rises >= 6 or counts[0] > 500 * steps.max())
    )


def _without_dropouts(counts: Vector) -> Vector:
    """The counts with NaN for each 0 that a logger wrote while it could not reach the meter."""
    known = pd.Series(counts).where(counts != 0)
    is_dropout = (counts == 0) & (known.bfill() >= known.ffill()).to_numpy()
    return np.where(is_dropout, np.nan, counts)

"""What the user says of the columns, with --column and --units."""

import re
from dataclasses import dataclass

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.files.tables import composed
from evengrid_importers.options import ImportOptions
from evengrid_importers.tables.headings import (
    ACTIVE,
    APPARENT,
    REACTIVE,
    TEXTS,
    UNIT_KINDS,
    Meaning,
    fitted,
    lone_unit,
    meaning_of,
)
from evengrid_importers.tables.words import Unit, typed_words

_AS_GIVEN = {"p_kw": "p_kw", "p_mw": "p_kw", "p_w": "p_kw", "q_kvar": "q_kvar", "q_mvar": "q_kvar"}
"""Meanings in --column that are a supplier's as in a grid file, though as headings they may be loads."""
_USUAL = (
    "load_kw",
    "load_kvar",
    "p_kw",
    "bus",
    "from",
    "to",
    "capacity_kva",
    "max_a",
    "r_ohm",
    "x_ohm",
    "ignore",
)


@dataclass
class _ColumnOption:
    heading: str
    """A column's heading or number, either of which may follow `TABLE:`."""
    meaning: str
    is_used: bool = False

    def names(self, key: str, tables: tuple[str, ...]) -> bool:
        spellings = (key, *(f"{table}:{key}" for table in tables))
        return bool(key) and any(_same(self.heading, each) for each in spellings)


class ColumnOptions:
    def __init__(self, options: ImportOptions) -> None:
        self._columns = [_column_option(left, right) for left, right in options.columns.items()]
        self._units: dict[str, Unit] = {}
        for word in options.units:
            unit = lone_unit(word)
            if unit is None:
                raise GridError(
                    f"--units: {word!r} is no unit; some are kW, MW, kVA, A, ohm, ohm/km, pu, km and V"
                )
            if self._units.setdefault(unit.kind, unit) != unit:
                raise GridError(
                    f"--units has two of a kind with {word!r}; give one with --column HEADING=UNIT"
                )

    def meaning(
        self, key: str, *, tables: tuple[str, ...], of_branches: bool, use: bool
    ) -> Meaning | Unit | None:
        """What --column says of the column with this heading or number, in a table known by these names."""
        for choice in self._columns:
            if choice.names(key, tables) and (found := _parsed(choice.meaning, of_branches=of_branches)):
                choice.is_used |= use
                return found
        return None

    def unit_for(self, name: str) -> Unit | None:
        """The unit that --units gives a quantity. Per unit holds for whatever no other listed unit fits."""
        kinds = ("kva", "a") if name == "capacity_kva" else UNIT_KINDS[name]
        stated = [self._units[kind] for kind in kinds if kind in self._units and kind != "pu"]
        if stated:
            return stated[0]
        if name in (*REACTIVE, *APPARENT) and "kw" in self._units:
            return Unit(kinds[0], self._units["kw"].factor)
        if name == "b_siemens" and self._units.keys() & {"ohm", "ohm/km"}:
            return None
        if "pu" in UNIT_KINDS[name] and name in (
            *ACTIVE,
            *REACTIVE,
            *APPARENT,
            "r_ohm",
            "x_ohm",
            "r0_ohm",
            "x0_ohm",
            "b_siemens",
        ):
            return self._units.get("pu")
        return None

    def refuse_unused(self, headings: list[str]) -> None:
        for choice in self._columns:
            if not choice.is_used:
                hint = (
                    suggestion(choice.heading, headings) or f"; the headings are {', '.join(headings[:40])}"
                )
                cause = f"--column: no table has a column {choice.heading!r} that can hold {choice.meaning}"
                raise GridError(cause + hint)


def with_unit(meaning: Meaning, unit: Unit) -> Meaning | None:
    """A meaning in a unit, or None if that does not fit. A rating in A becomes a current."""
    if meaning.name == "capacity_kva" and unit.kind == "a":
        return Meaning("max_a", unit)
    if meaning.name == "load_kw" and unit.kind == "kva":
        return meaning._replace(name="load_kva", unit=unit)
    found = fitted(meaning.name, unit)
    return meaning._replace(unit=found) if found else None


def _column_option(left: str, right: str) -> _ColumnOption:
    """One --column argument, which may be HEADING=MEANING or MEANING=HEADING."""
    if _is_a_key(left) and not (_is_a_key(right) or lone_unit(right)):
        return _ColumnOption(heading=right, meaning=left)
    if not any(_parsed(right, of_branches=of_branches) for of_branches in (False, True)):
        hint = suggestion(right, _USUAL) or f"; some are {', '.join(_USUAL)}"
        raise GridError(f"--column {left}={right}: {right!r} is neither a meaning nor a unit{hint}")
    return _ColumnOption(heading=left, meaning=right)


def _is_a_key(text: str) -> bool:
    """Whether the text is spelt like one of evengrid's keys, complete with its unit."""
    found = (meaning_of(text, of_branches=of_branches) for of_branches in (False, True))
    is_complete = any(
        each and (each.unit or each.name in TEXTS or each.name not in UNIT_KINDS) for each in found
    )
    return is_complete and bool(re.fullmatch(r"[a-z][a-z0-9_]+", text))


def _parsed(text: str, *, of_branches: bool) -> Meaning | Unit | None:
    if unit := lone_unit(text):
        return unit
    found = meaning_of(text, of_branches=of_branches)
    if found and not of_branches and text.casefold() in _AS_GIVEN:
        return found._replace(name=_AS_GIVEN[text.casefold()])
    return found


def _same(one: str, other: str) -> bool:
    return composed(one) == composed(other) or typed_words(one) == typed_words(other) != []

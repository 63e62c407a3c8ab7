"""The unit of a column whose heading states none."""

from dataclasses import replace

from evengrid_grid.errors import GridError
from evengrid_grid.files.tables import plain_key
from evengrid_grid.notes import Caveat, listed
from evengrid_grid.schema.site_checks import COULD_BE_VOLTS
from evengrid_importers.tables.column_options import ColumnOptions, with_unit
from evengrid_importers.tables.header import Column
from evengrid_importers.tables.headings import ACTIVE, APPARENT, RATINGS, REACTIVE, UNIT_KINDS, Meaning
from evengrid_importers.tables.table import HeadedTable
from evengrid_importers.tables.words import UNITS, Unit

_VOLTAGES = ("vn_kv", "hv_kv", "lv_kv")
_EVIDENT = ("max_a", "fuse_a", "voltage_pu", "min_pu", "max_pu", "vk_percent", "mm2")
"""The quantities that are in their first possible unit if their heading states none."""
_ASKED = (
    ((*ACTIVE, *REACTIVE, "load_kva", "power_kva"), "kW", "kW, MW or pu"),
    (("r_ohm", "x_ohm"), "ohm", "ohm, ohm/km or pu"),
    (RATINGS, "kVA", "kVA, MVA or A"),
    (("length_m",), "m", "m, km, ft or mi"),
    (("b_siemens",), "uS", "S, uS, uS/km or pu"),
    (("c_nf",), "nF", "nF, uF or nF/km"),
)


def resolve_units(table: HeadedTable, column_options: ColumnOptions, notes: list[str]) -> None:
    """Give columns without a unit that of their partner, that of --units, or the evident one."""
    for column in table.all_of(*UNIT_KINDS):
        if column.unit:
            continue
        if column.name == "vn_kv" and _is_about_one(table, column):
            table.change(column, replace(column, name="voltage_pu", unit=UNITS["pu"]))
            continue
        unit = (
            _of_its_partner(table, column)
            or column_options.unit_for(column.name)
            or _evident(table, column, notes)
        )
        if unit and (meaning := with_unit(Meaning(column.name), unit)):
            table.change(column, replace(column, name=meaning.name, unit=meaning.unit))


def refuse_without_units(tables: list[HeadedTable], *, ac: bool) -> None:
    """Refuse all needed columns that lack a unit in one message, so that one more try is enough."""
    parts = []
    example = []
    for names, usual, known in _ASKED:
        bare = [
            f"{column.heading!r}"
            for table in tables
            for column in table.with_values(*names)
            if column.unit is None and _is_needed(table, column, ac=ac)
        ]
        if bare:
            parts.append(f"{listed(list(dict.fromkeys(bare)), 6)} ({known})")
            example.append(usual)
    if parts:
        raise GridError(
            f"these columns state no unit: {'; '.join(parts)}. Give theirs, "
            f"as in --units {','.join(example)}, "
            "or one column's with --column HEADING=UNIT"
        )


def _is_needed(table: HeadedTable, column: Column, *, ac: bool) -> bool:
    if column.name == "length_m":
        by_length = any(each.unit and each.unit.kind.endswith("/km") for each in table.columns)
        return ac and (by_length or not table.all_of("r_ohm", "x_ohm"))
    return ac or column.name in (*ACTIVE, *APPARENT, *RATINGS)


def _of_its_partner(table: HeadedTable, column: Column) -> Unit | None:
    """The unit of the column that this one goes with: P for Q, R for X, and X for R."""
    partners = {"r_ohm": "x_ohm", "x_ohm": "r_ohm", "r0_ohm": "r_ohm", "x0_ohm": "x_ohm"}
    name = column.name.removesuffix("var") + "w" if column.name in REACTIVE else partners.get(column.name, "")
    partner = table.column("p_kw" if column.name == "q_kvar" else name)
    return partner.unit if partner else None


def _evident(table: HeadedTable, column: Column, notes: list[str]) -> Unit | None:
    if column.name in _EVIDENT:
        return Unit(UNIT_KINDS[column.name][0])
    if column.name not in _VOLTAGES or not (values := _values(table, column)):
        return None
    word = "V" if min(values) >= COULD_BE_VOLTS else "kV"
    if plain_key(column.heading) != "v_nom" or word == "V":
        notes.append(
            Caveat(
                f"{table.file.label}: {column.heading!r} states no unit, "
                f"and {values[0]:g} is read as {word}; "
                f"say so, or otherwise, with --column '{column.heading}={word}'"
            )
        )
    return UNITS[word.lower()]


def _is_about_one(table: HeadedTable, column: Column) -> bool:
    """Whether a column's values are all near 1, as a power flow's starting voltages are."""
    return not column.is_chosen and all(0.85 <= value <= 1.15 for value in _values(table, column))


def _values(table: HeadedTable, column: Column) -> list[float]:
    return [value for record in table.sheet.records if (value := table.sheet.number(record, column.position))]

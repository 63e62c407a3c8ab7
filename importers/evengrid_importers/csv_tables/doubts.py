"""Columns whose values do not fit the unit in their heading."""

from evengrid_grid.files.tables import is_number
from evengrid_grid.notes import Caveat
from evengrid_grid.numeric import Span
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.magnitudes import in_volts
from evengrid_importers.network import SourceNetwork

_LIKELY = {
    "length_m": (Span(low=2, high=200_000), "m"),
    "max_a": (Span(low=3, high=10_000), "A"),
}
"""For the largest value of a column, with the unit that it is told in."""


def refuse_volts_as_kilovolts(network: SourceNetwork, tables: list[HeadedTable]) -> None:
    """Unless --column states their unit."""
    for table in tables:
        for column in table.all_of("vn_kv"):
            stated = {each.line: kv for each in table.sheet.records if (kv := table.number(each, "vn_kv"))}
            if stated and not column.is_chosen and (cause := in_volts(network, stated.values())):
                record = max(table.sheet.records, key=lambda each: stated.get(each.line, 0.0))
                remedy = f"write kilovolts, or add --column '{column.heading}=V'"
                raise table.fault(record, "vn_kv", f"{cause}; {remedy}")


def question_columns(table: HeadedTable, notes: list[str]) -> None:
    for name, (likely, word) in _LIKELY.items():
        column = table.column(name)
        if column is None or column.unit is None or column.is_chosen:
            continue
        records = [each for each in table.sheet.records if is_number(each.cells[column.position])]
        most = max((table.rating(record, name) or 0.0 for record in records), default=0.0)
        if most and not likely.low <= most <= likely.high:
            cause = f"the largest value under {column.heading!r} is {most:,g} {word}; is that its unit?"
            notes.append(
                Caveat(f"{table.file.label}: {cause} State it with --column '{column.heading}=UNIT'")
            )

"""The file of `pandapower.to_excel` as plain tables: a sheet for each, with the index in its first column."""

from functools import partial
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files.workbooks import Workbook
from evengrid_importers.net_tables import NetTables, Table

_NO_ELEMENTS = ("parameters", "user_pf_options", "dtypes")
_TRUTHS = {"true": True, "false": False, "wahr": True, "falsch": False}


def tables_of_workbook(workbook: Workbook) -> NetTables:
    titles = [
        title for title in workbook.titles if title not in _NO_ELEMENTS and not title.endswith("_std_types")
    ]
    tables = NetTables(
        settings=_one_row(workbook, "parameters")
        | {"user_pf_options": _one_row(workbook, "user_pf_options")},
        loaders={_name(title): partial(_table, workbook, title) for title in titles},
    )
    if "p_kw" in tables["load"].columns:
        raise GridError(
            "this is the layout of pandapower 1; if you trust the file, save it again with a current "
            "pandapower: pandapower.to_json(pandapower.from_excel('old.xlsx'), 'new.json')"
        )
    return tables


def _name(title: str) -> str:
    return f"profiles.{title.removesuffix('_profiles')}" if title.endswith("_profiles") else title


def _rows(workbook: Workbook, title: str) -> list[list[Any]]:
    """All as wide as the header."""
    rows = [row for row in workbook.values(title) if any(cell is not None for cell in row)]
    width = len(rows[0]) if rows else 0
    return [[_cell(cell) for cell in (row + [None] * width)[:width]] for row in rows]


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _TRUTHS.get(value.casefold(), value)
    return value if value is None or isinstance(value, int | float) else str(value)


def _one_row(workbook: Workbook, title: str) -> dict[str, Any]:
    rows = _rows(workbook, title) if title in workbook.titles else []
    if rows and rows[0][1:] == ["parameter"]:  # older versions have a row for each
        return {str(key): value for key, value in rows[1:]}
    return dict(zip(map(str, rows[0]), rows[1], strict=True)) if len(rows) > 1 else {}


def _table(workbook: Workbook, title: str) -> Table:
    header, *rows = _rows(workbook, title) or [[]]
    if title == "loadcases":  # SimBench's, by name
        return Table(title, columns=["name", *map(str, header[1:])], index=list(range(len(rows))), data=rows)
    index: dict[int, None] = {}
    for key, *_ in rows:
        if not isinstance(key, int | float) or key % 1 or key in index:
            raise GridError(
                f"the first column is the index, a whole number of each row's own, not {key!r:.60}", (title,)
            )
        index[int(key)] = None
    return Table(
        _name(title), columns=list(map(str, header[1:])), index=list(index), data=[row[1:] for row in rows]
    )

"""A pandapower net as plain tables, from its JSON, workbook or object. Nothing it names is imported."""

import json
import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from evengrid_grid.errors import GridError
from evengrid_grid.files.workbooks import Workbook
from evengrid_importers.foreign import OLD_PANDAPOWER
from evengrid_importers.parsed.net_tables import NetTables, Table


def tables_of_json(text: str) -> NetTables:
    document = _decoded(text, table="")
    if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
        raise GridError("a pandapower net is inside this file; save that net alone, with pandapower.to_json")
    net = document.get("_object")
    if not isinstance(net, dict):
        raise GridError(OLD_PANDAPOWER)
    settings = {}
    loaders = {}
    for name, entry in _with_profiles(net).items():
        if isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame"):
            loaders[name] = partial(_table_of_json, name, entry)
        else:
            settings[name] = entry.get("_object", entry) if isinstance(entry, dict) else entry
    version = re.match(r"(?P<major>\d{1,4})\.\d", str(settings.get("version")))
    tables = NetTables(settings=settings, loaders=dict(loaders), as_json=lambda: text)
    if (version and int(version["major"]) < 2) or "p_kw" in tables["load"].columns:
        raise GridError(OLD_PANDAPOWER)
    return tables


def tables_of_net(net: Any) -> NetTables:
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
        raise GridError(f"expected a pandapower net, not {type(net).__name__}; for a file, use read_grid")

    def as_json() -> str:
        import pandapower

        return str(pandapower.to_json(net))

    entries = _with_profiles(net)
    frames = {name: entry for name, entry in entries.items() if hasattr(entry, "columns")}
    return NetTables(
        settings={name: entry for name, entry in entries.items() if name not in frames},
        loaders={name: partial(_table_of_frame, name, frame) for name, frame in frames.items()},
        as_json=as_json,
    )


def _with_profiles(net: Mapping[str, Any]) -> dict[str, Any]:
    entries = {name: entry for name, entry in net.items() if not name.startswith("_")}
    profiles = net.get("profiles")
    if isinstance(profiles, dict):
        entries |= {f"profiles.{kind}": each for kind, each in profiles.items()}
    return entries


def _table_of_frame(name: str, frame: Any) -> Table:
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return _checked(name, columns=list(frame.columns), index=frame.index.tolist(), data=cells)


def _table_of_json(name: str, entry: dict[str, Any]) -> Table:
    frame = entry.get("_object")
    if isinstance(frame, str):
        frame = _decoded(frame, table=name)
    if not isinstance(frame, dict):
        raise GridError("is not a table", (name,))
    if entry.get("orient") == "columns" and all(isinstance(column, dict) for column in frame.values()):
        keys = list(next(iter(frame.values()), {}))
        cells = [[column.get(key) for column in frame.values()] for key in keys]
        return _checked(name, columns=list(frame), index=keys, data=cells)
    return _checked(name, columns=frame.get("columns"), index=frame.get("index"), data=frame.get("data"))


def _checked(name: str, *, columns: Any, index: Any, data: Any) -> Table:
    if not all(isinstance(part, list) for part in (columns, index, data)) or len(index) != len(data):
        raise GridError(
            "is damaged: a table has columns, an index, and a row of data for each index", (name,)
        )
    if name == "loadcases" and all(isinstance(cells, list) for cells in data):  # SimBench's, by name
        columns = ["name", *columns]
        data = [[key, *cells] for key, cells in zip(index, data, strict=True)]
        index = list(range(len(data)))
    keys: dict[int, None] = {}
    for key, cells in zip(index, data, strict=True):
        whole = re.fullmatch(r"(?P<digits>-?\d{1,19})(\.0)?", str(key))
        if not whole:
            raise GridError(f"the index must be whole numbers, not {repr(key)[:60]}", (name,))
        number = int(whole["digits"])
        if number in keys:
            raise GridError(f"index {key} is repeated", (name,))
        if not isinstance(cells, list) or len(cells) != len(columns):
            raise GridError(f"the row must have {len(columns)} values, one for each column", (name, key))
        keys[number] = None
    return Table(name, columns=[str(column) for column in columns], index=list(keys), data=data)


def _decoded(text: str, table: str) -> Any:
    path = (table,) if table else ()
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} at column {error.colno}"
        raise GridError(cause, path, line=None if table else error.lineno) from None
    except (RecursionError, ValueError):
        raise GridError("not usable JSON: nested too deeply, or a number is too long", path) from None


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
    """A sheet's rows that are not empty, each as wide as the header."""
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


@contextmanager
def silenced(package: str) -> Iterator[None]:
    """Suppress a package's log and all warnings, which are about things that a user cannot mend."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)

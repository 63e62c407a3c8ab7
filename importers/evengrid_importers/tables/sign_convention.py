"""The sign convention: whether a column such as `P (kW)` holds loads or generation.

An ambiguous column gets a caveat, or is refused.
"""

from dataclasses import replace

from evengrid_grid.files.tables import TableRecord
from evengrid_grid.notes import Caveat
from evengrid_importers.tables.header import Column
from evengrid_importers.tables.headings import LOADS, SETTINGS
from evengrid_importers.tables.roles import BRANCH_ROLES, DEVICE_ROLES
from evengrid_importers.tables.suppliers import GENERATING
from evengrid_importers.tables.table import HeadedTable
from evengrid_importers.tables.words import CONCEPTS, words_of

_UNLABELLED = ("power_kw", "power_kvar", "power_kva")
_AS_LOAD = {"power_kw": "load_kw", "power_kvar": "load_kvar", "power_kva": "load_kva"}
_AS_GENERATION = {"power_kw": "p_kw", "power_kvar": "q_kvar", "power_kva": "rated_kva", "size_kw": "max_kw"}
_AS_INJECTION = {"power_kw": "injection_kw", "power_kvar": "injection_kvar"}
_OWN_HEADINGS = ("p_kw", "p_mw", "p_w")
"""The headings of a supplier's schedule in tables that are written for evengrid."""
_OWN_MAXIMA = ("max_kw", "max_mw", "max_w")
_SUPPLYING = ("grid", *GENERATING)


def resolve_by_role(table: HeadedTable) -> None:
    if table.role == "loads":
        _rename(table, _AS_LOAD)
        if not table.all_of(*LOADS):  # a peak load
            _rename(table, {"max_kw": "load_kw", "size_kw": "load_kw", "max_kvar": "load_kvar"})
            _rename(table, {"rated_kva": "load_kva"})
    elif table.role in DEVICE_ROLES:
        _rename(table, _AS_GENERATION | {"pv_kw": "max_kw" if table.column("p_kw") else "p_kw"})
    of_loads = (*LOADS, "load_kvar", "injection_kvar", "power_factor", "scaling")
    inapplicable = {"loads": ("p_kw", "q_kvar", "pv_kw", "min_kw", "max_kw"), "buses": ("closed",)}
    for column in table.all_of(
        "size_kw", *inapplicable.get(table.role, of_loads if table.role in DEVICE_ROLES else ())
    ):
        table.change(column)


def resolve_at_buses(
    buses: HeadedTable, kinds: dict[int, str], *, has_loads_elsewhere: bool, notes: list[str]
) -> None:
    for column in buses.all_of(*_UNLABELLED):
        if column.phase:
            buses.change(column, replace(column, name=_AS_LOAD[column.name]))
            cause = "the powers by phase are read as loads; for generation, use --column 'HEADING=pv_l1_kw'"
            notes.append(Caveat(f"{buses.file.label}: {cause}"))
    has_loads = has_loads_elsewhere or bool(buses.all_of(*LOADS))
    for column in buses.all_of("power_kw", "power_kva")[:1]:
        _resolve_active(buses, column, kinds, has_loads=has_loads, notes=notes)
    for column in buses.with_values("max_kw"):
        _check_maximum(buses, column, kinds, has_loads_elsewhere=has_loads_elsewhere, notes=notes)
    for column in buses.all_of("power_kvar"):
        _resolve_reactive(buses, column)
    for column in buses.all_of(*_UNLABELLED):
        buses.change(column)


def resolve_beside_branches(lines: HeadedTable, *, has_loads_elsewhere: bool, notes: list[str]) -> None:
    """Read a power in the lines table as loads, unless the grid has others and it is likely a flow."""
    assert lines.role in BRANCH_ROLES
    powers = lines.with_values("power_kw")
    if powers and not (has_loads_elsewhere or lines.all_of(*LOADS)):
        heading = powers[0].heading
        place = "bus" if lines.column("bus") else "receiving bus"
        notes.append(
            Caveat(
                f"{lines.file.label}: {heading!r} is read as the load at each row's {place}; "
                "confirm that with "
                f"--column '{heading}={_key('load', powers[0])}', or if it is a flow, "
                f"--column '{heading}=ignore'"
            )
        )
        lines.rename("power_kw", "load_kw")
    if lines.all_of(*LOADS) and not lines.column("load_kvar"):
        lines.rename("power_kvar", "load_kvar")
    for column in lines.all_of(*_UNLABELLED):
        lines.change(column)


def _check_maximum(
    buses: HeadedTable, column: Column, kinds: dict[int, str], *, has_loads_elsewhere: bool, notes: list[str]
) -> None:
    """Warn of or refuse a maximum such as `Peak kW`, which may be a load's and not a supplier's."""
    names_generation = any("gen" in CONCEPTS.get(word, ()) for word in words_of(column.heading))
    is_own = column.is_chosen or column.heading.casefold() in _OWN_MAXIMA
    if is_own or names_generation or buses.column("min_kw"):
        return
    ambiguous = [
        kinds[record.line]
        for record in buses.sheet.records
        if buses.sheet.number(record, column.position)
        and kinds[record.line] not in _SUPPLYING
        and not _is_filled(buses, record, "p_kw", *SETTINGS)
    ]
    as_load = f"--column '{column.heading}={_key('load', column)}'"
    as_maximum = f"--column '{column.heading}={_key('max', column)}'"
    if ambiguous and not (has_loads_elsewhere or buses.with_values(*LOADS)):
        cause = f"may be loads or generation, and the grid has no other load; add {as_load} or {as_maximum}"
        raise buses.sheet.header_fault(cause, column=column.position)
    if "" in ambiguous:
        cause = f"{buses.file.label}: {column.heading!r} is read as what a supplier at the bus can give"
        notes.append(Caveat(f"{cause}; confirm that with {as_maximum}; for loads, add {as_load}"))


def _resolve_active(
    buses: HeadedTable, column: Column, kinds: dict[int, str], *, has_loads: bool, notes: list[str]
) -> None:
    values = {
        record.line: value
        for record in buses.sheet.records
        if (value := buses.sheet.number(record, column.position)) and kinds[record.line] != "grid"
    }
    untyped = [value for line, value in values.items() if not kinds[line]]
    typed_loads = [value for line, value in values.items() if kinds[line] == "load"]
    has_generation = bool(buses.all_of("p_kw", "pv_kw"))
    has_limits = bool(buses.with_values("min_kw", "max_kw", *SETTINGS)) and all(
        _has_limits(buses, record)
        for record in buses.sheet.records
        if record.line in values and not kinds[record.line]
    )
    is_own = column.heading.casefold() in _OWN_HEADINGS
    if has_generation and has_loads:
        return
    is_generation = not has_generation and (has_loads or not values or (has_limits and bool(untyped)))
    if is_generation and has_loads and not is_own and typed_loads:
        return  # perhaps the same loads again, so it is told as unused
    drawn = typed_loads if is_generation else untyped + typed_loads
    as_load = f"--column '{column.heading}={_key('load', column)}'"
    as_generation = f"--column '{column.heading}={_key('p', column)}'"
    if drawn and min(drawn) < 0 < max(drawn):
        as_injection = f"--column '{column.heading}={_key('injection', column)}'"
        cause = (
            f"has both signs; if a positive value consumes, add {as_load}, and if it feeds in, {as_injection}"
        )
        raise buses.sheet.header_fault(cause, column=column.position)
    if (
        is_own
        and untyped
        and not (is_generation or has_generation or buses.all_of("power_kvar", "load_kvar"))
    ):
        cause = (
            f"may be loads or generation, and the grid has no other load; add {as_load} or {as_generation}"
        )
        raise buses.sheet.header_fault(cause, column=column.position)
    label = f"{buses.file.label}: {column.heading!r}"
    is_injection = bool(drawn) and max(drawn) < 0
    if is_injection:
        notes.append(Caveat(f"{label} is negative, and is read as loads; if it is infeed, add {as_load}"))
    elif untyped and is_generation and not is_own:
        notes.append(
            Caveat(
                f"{label} is read as generation; confirm that with {as_generation}; for loads, add {as_load}"
            )
        )
    elif untyped and not is_generation:
        notes.append(
            Caveat(
                f"{label} is read as loads; confirm that with {as_load}; for generation, add {as_generation}"
            )
        )
    supplying = {*_SUPPLYING, *([""] if is_generation else [])}
    generating = frozenset(line for line, kind in kinds.items() if kind in supplying and not has_generation)
    loaded = frozenset(kinds.keys() - generating)
    parts = [replace(column, name=_AS_GENERATION[column.name], lines=generating)] if generating else []
    if drawn or not is_generation:
        names = _AS_INJECTION if is_injection else _AS_LOAD
        parts.append(replace(column, name=names.get(column.name, "load_kva"), lines=loaded))
    buses.change(column, *parts)


def _resolve_reactive(buses: HeadedTable, column: Column) -> None:
    """Read a reactive power as load or generation, like the active power of its row."""
    has_generation = buses.with_values("p_kw", "pv_kw", "max_kw", "rated_kva")
    is_own = column.heading.casefold() == "q_kvar" and any(
        each.lines is None or each.lines for each in has_generation
    )
    is_split = any(each.lines is not None for each in buses.all_of(*LOADS))
    if buses.column("load_kvar") or (is_own and not is_split):
        buses.change(column, *([] if buses.column("q_kvar") else [replace(column, name="q_kvar")]))
        return
    generating = frozenset(
        record.line
        for record in buses.sheet.records
        if _is_filled(buses, record, "p_kw")
        and not _is_filled(buses, record, *LOADS)
        and not buses.column("q_kvar")
    )
    name = "injection_kvar" if buses.column("injection_kw") else "load_kvar"
    loaded = frozenset(record.line for record in buses.sheet.records) - generating
    parts = [replace(column, name="q_kvar", lines=generating)] if generating else []
    buses.change(column, replace(column, name=name, lines=loaded), *parts)


def _has_limits(buses: HeadedTable, record: TableRecord) -> bool:
    return _is_filled(buses, record, "min_kw", "max_kw", *SETTINGS)


def _is_filled(buses: HeadedTable, record: TableRecord, *names: str) -> bool:
    columns = (each for each in buses.all_of(*names) if each.lines is None or record.line in each.lines)
    return any(buses.sheet.number(record, column.position) for column in columns)


def _key(stem: str, column: Column) -> str:
    """A meaning for --column that keeps the column's unit."""
    by_factor = {1.0: "kw", 1e3: "mw", 1e-3: "w"}
    if column.unit and column.unit.kind == "kw":
        return f"{stem}_{by_factor[column.unit.factor]}"
    return {"p": "generation", "max": "pmax"}.get(stem, stem)


def _rename(table: HeadedTable, names: dict[str, str]) -> None:
    for name, new_name in names.items():
        table.rename(name, new_name)

"""What a row's kind or type says that it is: the external grid, a load, or a kind of device."""

from collections import Counter

from evengrid_grid.devices.parts import KINDS
from evengrid_grid.errors import suggestion
from evengrid_grid.files.tables import TableRecord
from evengrid_importers.csv_tables.columns import HeadedTable
from evengrid_importers.csv_tables.words import IDEAS, words_of

GENERATING = ("pv", "battery", "generator")
_OF_ROLE = {"generators": "generator", "pv": "pv", "storage": "battery", "grids": "grid", "loads": "load"}
_OF_IDEA = {
    "load": "load",
    "slack": "grid",
    "pv": "pv",
    "storage": "battery",
    "gen": "generator",
    "source": "grid",
}
_OF_WORD = {"pq": "load", "sl": "grid", "diesel": "generator", "chp": "generator", "bhkw": "generator"}
_CODES = {f"{code}{end}": code for code in range(5) for end in ("", ".0", ",0")}
_PV_BUS = 2


def kinds_by_line(table: HeadedTable, *, ac: bool) -> dict[int, str]:
    """Empty for a row that does not say."""
    records = table.sheet.records
    if table.role == "loads":
        return dict.fromkeys((record.line for record in records), "load")
    types = [table.text(record, "type") for record in records]
    is_coded = table.role == "buses" and any(types) and all(each in _CODES for each in types if each)
    by_type = _by_codes(types) if is_coded else [_by_words(each) for each in types]
    if table.with_values("external"):
        by_type = ["" if kind == "grid" else kind for kind in by_type]
    if "pq" in (each.casefold() for each in types):  # then PV is a bus that holds its voltage
        by_type = ["generator" if kind == "pv" else kind for kind in by_type]
    if table.role != "buses":  # a generator's control may be PQ
        by_type = ["" if kind == "load" else kind for kind in by_type]
    return {
        record.line: _stated(table, record, ac=ac) or kind or _OF_ROLE.get(table.role, "")
        for record, kind in zip(records, by_type, strict=True)
    }


def _stated(table: HeadedTable, record: TableRecord, *, ac: bool) -> str:
    word = table.text(record, "kind").casefold()
    kind = word if word in KINDS else _by_words(word)
    if ac and word and not kind:
        hint = suggestion(word, KINDS) or f"; the kinds are {', '.join(KINDS)}"
        raise table.fault(record, "kind", f"unknown kind {word[:60]!r}{hint}")
    if not table.flag(record, "external", default=False):
        return kind
    if ac and kind not in ("", "grid"):
        raise table.fault(
            record, "kind", f"an external grid is of kind grid; give the {kind} a bus of its own"
        )
    return "grid"


def _by_words(text: str) -> str:
    if not text:
        return ""
    words = text.casefold().split()
    if len(words) < 3 and words[:1] and words[0] in _OF_WORD:
        return _OF_WORD[words[0]]
    pieces = words_of(text[:60])
    if any(word not in IDEAS for word in pieces):
        return ""
    ideas = {idea for word in pieces for idea in IDEAS[word]}
    if ideas - {*_OF_IDEA, "bus", "v"}:
        return ""
    kinds = {kind for idea, kind in _OF_IDEA.items() if idea in ideas}
    kinds -= {"generator"} if len(kinds) > 1 else set()
    return kinds.pop() if len(kinds) == 1 else ""


def _by_codes(types: list[str]) -> list[str]:
    """The slack is 1 in textbooks and 3 in MATPOWER: whichever occurs once. A generator is 2 in both."""
    codes = [_CODES.get(each, 0) for each in types]
    counts = Counter(codes)
    once = [code for code in codes if code in (1, 3) and counts[code] == 1]
    slack = once[0] if once else None
    return ["grid" if code == slack else "generator" if code == _PV_BUS and slack else "" for code in codes]

"""Fallback limits written into a site's file, or into a copy, with all else left as it was typed."""

import json
import os
from pathlib import Path
from typing import Any

from evengrid_grid.errors import GridError, KeyPath
from evengrid_grid.files.device_templates import entries_naming_files
from evengrid_grid.files.grid_file import grid_data, grid_yaml, read_grid_file
from evengrid_grid.files.text import SavedForm, check_writable, read_typed_text, replace_file, saved_form
from evengrid_grid.files.text_edits import with_values
from evengrid_grid.files.yaml_json import line_of, parse_document
from evengrid_grid.schema.site import Site

KEY = "fallback_kw"
SUFFIXES = (".yaml", ".yml", ".json")


class FallbackWriter:
    """Writes fallback limits. Make it before solving, so that an unwritable file is refused at once."""

    def __init__(self, site: Site, *, source: Path | None, target: Path, encoding: str | None = None) -> None:
        """`source` is the file that `site` was read from; None if it was imported."""
        check_writable(target)
        if target != source and target.suffix.lower() not in SUFFIXES:
            raise GridError("a site file's name ends in .yaml, .yml or .json", file=str(target))
        self.target = target
        self._site = site
        self._source = source if source and _is_json(source) == _is_json(target) else None
        self._encoding = encoding

    def write(self, limits_kw: dict[str, float], comment: str = "") -> None:
        """Write the limits by device; other devices keep theirs. `comment` heads a YAML file made anew."""
        devices = tuple(
            part.model_copy(update={KEY: limits_kw[part.id]})
            if part.id in limits_kw and _size_kw(part.fallback_kw) != limits_kw[part.id]
            else part
            for part in self._site.devices
        )
        wanted = self._site.model_copy(update={"devices": devices})
        try:
            raw = self._edited(self._source, wanted) if self._source else self._made_anew(wanted, comment)
        except GridError as error:
            error.file = error.file or str(self._source or self.target)
            error.cause += ". Nothing was written"
            raise
        if not (self.target.is_file() and self.target.read_bytes() == raw):
            replace_file(self.target, raw)

    def _made_anew(self, wanted: Site, comment: str) -> bytes:
        if _is_json(self.target):
            text = json.dumps(grid_data(wanted), indent=1, ensure_ascii=False) + "\n"
        else:
            text = grid_yaml(wanted, comment)
        self._check(text, wanted, before=text)
        return SavedForm().encoded(text)

    def _edited(self, source: Path, wanted: Site) -> bytes:
        before = read_typed_text(source, self._encoding, [])
        form = saved_form(source.read_bytes(), before, self._encoding)
        if _difference(self._read(source, before), grid_data(self._site)) is not None:
            raise GridError("it has changed since it was read; run the command again")
        is_json = _is_json(source)
        text = _with_limits(before, wanted, is_json=is_json)
        if moved := _moved_files(parse_document(before, is_json=is_json), source, self.target):
            text = with_values(text, moved, is_json=is_json)
        self._check(text, wanted, before=before)
        return form.encoded(text)

    def _read(self, path: Path, text: str) -> dict[str, Any]:
        grid = read_grid_file(path, text, encoding=self._encoding, notes=[], refuse_foreign=lambda _: None)
        return grid_data(grid) | {"name": self._site.name}  # a file that states none is named after itself

    def _check(self, text: str, wanted: Site, *, before: str) -> None:
        """Refuse a text that does not read back as exactly the wanted site."""
        try:
            path = _difference(self._read(self.target, text), grid_data(wanted))
            cause = "this would change as well"
        except GridError as error:
            path = error.path
            cause = f"the file would no longer be valid ({error.cause})"
        if path is not None:
            cause = f"with the limits in it, {cause}; spell out any alias of a {KEY}, or type the limits in"
            raise GridError(cause, path, line=line_of(before, path) if path else None)


def _is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _size_kw(stated_kw: float | None) -> float | None:
    return None if stated_kw is None else abs(stated_kw)


def _with_limits(text: str, wanted: Site, *, is_json: bool) -> str:
    """The text with the limits set. It takes rounds, since an alias may pass an edit to another device."""
    edited: set[int] = set()
    while True:
        entries = parse_document(text, is_json=is_json).get("devices") or []
        due = {
            i: part.fallback_kw
            for i, (part, entry) in enumerate(zip(wanted.devices, entries, strict=True))
            if i not in edited and not _states_limit(entry.get(KEY), part.fallback_kw)
        }
        if not due:
            return text
        edited |= due.keys()
        values: dict[KeyPath, str] = {
            ("devices", i, KEY): json.dumps(limit_kw).removesuffix(".0") for i, limit_kw in due.items()
        }
        text = with_values(text, values, is_json=is_json)


def _states_limit(typed: str | None, limit_kw: float | None) -> bool:
    try:
        return (None if typed is None else float(typed)) == limit_kw
    except ValueError:
        return False


def _moved_files(document: dict[str, Any], source: Path, target: Path) -> dict[KeyPath, str]:
    """The paths by which a copy in another folder finds its profiles and templates, by their key path."""
    folder = target.parent.resolve()
    if folder == source.parent.resolve():
        return {}
    moved: dict[KeyPath, str] = {}
    names = {place: entry["template"] for place, entry in entries_naming_files(document)}
    for i, entry in enumerate((document.get("scenario") or {}).get("profiles") or []):
        names["scenario", "profiles", i, "file"] = entry.get("file", "")
    for place, name in names.items():
        named = Path(name.replace("\\", "/"))
        if named.name and not named.is_absolute():
            path = (source.parent / named).parent.resolve() / named.name
            if path.parts[:2] == folder.parts[:2]:  # a way through the root is no use when files move
                path = Path(os.path.relpath(path, folder))
            moved[place] = json.dumps(path.as_posix(), ensure_ascii=False)
    return moved


def _difference(found: Any, wanted: Any) -> KeyPath | None:
    """The path of the first value in which two documents differ, or None if they are equal."""
    if found == wanted:
        return None
    if isinstance(found, tuple) and isinstance(wanted, tuple):
        return _difference(dict(enumerate(found)), dict(enumerate(wanted)))
    if isinstance(found, dict) and isinstance(wanted, dict):
        for key in wanted | found:
            if (inner := _difference(found.get(key), wanted.get(key))) is not None:
                return (key, *inner)
    return ()

"""YAML or JSON as plain data, with every scalar left as the text that was typed.

The model decides what is a number, so ids such as `01` or `NO` survive. YAML is built from parser
events, without recursion, which bounds nesting and alias expansion before they cost anything.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import yaml

from evengrid_grid.errors import GridError, KeyPath

MAX_DEPTH = 32
MAX_ALIASED_VALUES = 5_000_000

_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_ID_KEYS = ("id", "name", "from", "to", "bus", "device", "breaker_at", "label")


@dataclass
class _OpenCollection:
    """A mapping or sequence whose end has not been read yet."""

    value: Any
    anchor: str | None
    size: int = 1
    key: str | None = None

    @property
    def next_key(self) -> str | int:
        return len(self.value) if isinstance(self.value, list) else self.key or ""


class _Anchored(NamedTuple):
    value: Any
    size: int
    """How many values an alias of this anchor expands to."""


def parse_document(text: str, *, is_json: bool) -> Any:
    return _parse_json(text) if is_json else _parse_yaml(text)


def line_of(text: str, path: KeyPath) -> int | None:
    """The line of the value at `path`, or of the nearest thing around it that the text has."""
    lines: dict[KeyPath, int | None] = {path[:length]: None for length in range(len(path), -1, -1)}
    try:
        _parse_yaml(text.replace("\t", " "), wanted_lines=lines)  # tabs aside, JSON is YAML
    except GridError:
        return None
    return next((line for line in lines.values() if line), None)


def _parse_json(text: str) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                _parse_yaml(text.replace("\t", " "))  # raises the same fault, with its line
                raise GridError(f"key {key!r} is repeated")
            found[key] = json.dumps(value) if isinstance(value, bool) else value
        return found

    try:
        data = json.loads(text, object_pairs_hook=mapping, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise GridError(f"not valid JSON: {error.msg} at column {error.colno}", line=error.lineno) from None
    except RecursionError:
        raise GridError(_TOO_DEEP) from None
    level = [data] if isinstance(data, dict | list) else []
    for _ in range(MAX_DEPTH):
        inside = chain.from_iterable(each.values() if isinstance(each, dict) else each for each in level)
        level = [each for each in inside if isinstance(each, dict | list)]
    if level:
        raise GridError(_TOO_DEEP)
    return data


def _events(text: str) -> Iterator[Any]:
    try:
        yield from yaml.parse(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        if "nesting depth" in (error.problem or ""):  # the scanner looks ahead, and may get there first
            raise GridError(_TOO_DEEP, line=line) from None
        context = f" ({error.context})" if error.context else ""
        raise GridError(f"not valid YAML: {error.problem}{context}", line=line) from None
    except yaml.YAMLError as error:
        raise GridError(f"not valid YAML: {str(error).splitlines()[0]}") from None


def _parse_yaml(text: str, wanted_lines: dict[KeyPath, int | None] | None = None) -> Any:
    """Parse YAML, and fill in the line of each path in `wanted_lines` that it passes."""
    stack = [_OpenCollection(value=[], anchor=None)]
    aliased = 0
    value: Any
    anchors: dict[str, _Anchored] = {}
    for event in _events(text):
        top = stack[-1]
        line = event.start_mark.line + 1
        if wanted_lines and isinstance(event, yaml.NodeEvent):
            path = tuple(each.next_key for each in stack[1:])
            if isinstance(event, yaml.ScalarEvent) and isinstance(top.value, dict) and top.key is None:
                path = (*path[:-1], event.value)
            if wanted_lines.get(path, line) is None:
                wanted_lines[path] = line
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
            size = 1
            anchor = event.anchor
            # An id may be spelt like a null.
            if value in _NULLS and not event.style and top.key and (not value or top.key not in _ID_KEYS):
                value = None
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(stack) > MAX_DEPTH:
                raise GridError(_TOO_DEEP, line=line)
            value = {} if isinstance(event, yaml.MappingStartEvent) else []
            stack.append(_OpenCollection(value=value, anchor=event.anchor))
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            stack.pop()
            value = _merged(top.value, line)
            size = top.size
            anchor = top.anchor
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise GridError(f"alias *{event.anchor} has no finished anchor before it", line=line)
            value = anchors[event.anchor].value
            size = anchors[event.anchor].size
            anchor = None
            aliased += size
            if aliased > MAX_ALIASED_VALUES:
                raise GridError(
                    f"aliases expand beyond the limit of {MAX_ALIASED_VALUES:,} values", line=line
                )
        else:
            continue
        if anchor:
            anchors[anchor] = _Anchored(value, size)
        _place(stack[-1], value, size=size, line=line)
    documents = [document for document in stack[0].value if document != ""]
    if len(documents) > 1:
        raise GridError("the file holds several YAML documents; a grid is one")
    return documents[0] if documents else None


def _place(into: _OpenCollection, value: Any, *, size: int, line: int) -> None:
    into.size += size
    if isinstance(into.value, list):
        into.value.append(value)
    elif into.key is not None:
        into.value[into.key] = value
        into.key = None
    elif not isinstance(value, str):
        raise GridError("a key must be plain text", line=line)
    elif value in into.value:
        raise GridError(f"key {value!r} is repeated", line=line)
    else:
        into.key = value


def _merged(value: Any, line: int) -> Any:
    """Apply YAML's `<<` key: own keys win, then earlier sources."""
    if isinstance(value, dict) and "<<" in value:
        sources = value.pop("<<")
        for source in sources if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                raise GridError("<< takes a mapping or a list of mappings", line=line)
            value = source | value
    return value

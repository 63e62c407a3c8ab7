"""Where each value stands in a YAML or JSON text, and edits that leave all around it as it was typed."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import yaml

from evengrid_grid.errors import GridError, KeyPath

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_LINE_END = re.compile(r"\r\n?|\n")
_ANCHOR = re.compile(r"&\S+\s+")


class _Edit(NamedTuple):
    start: int
    end: int
    text: str


@dataclass
class _TextNode:
    """A node's span in the text. PyYAML's own nodes would give an alias the span of its anchor."""

    event: Any
    end: int
    inside: list["_TextNode"] = field(default_factory=list)
    """The child nodes. In a mapping, keys and values alternate."""

    @property
    def start(self) -> int:
        return int(self.event.start_mark.index)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.event, yaml.MappingStartEvent)

    def at(self, key: str | int) -> "_TextNode | None":
        if isinstance(key, int):
            return self.inside[key] if not self.is_mapping and key < len(self.inside) else None
        pairs = zip(self.inside[::2], self.inside[1::2], strict=True) if self.is_mapping else ()
        return next((value for name, value in pairs if getattr(name.event, "value", None) == key), None)


def with_values(text: str, values: dict[KeyPath, str], *, is_json: bool) -> str:
    """Set or add the key at the end of each path, at most one new key to a mapping.

    `text` has been parsed before, and the values are spelt as the file is to have them. Whatever an alias or
    a merge key takes from an edited place changes with it, so the caller reads the result back.
    """
    root = _parse_nodes(_json_as_yaml(text) if is_json else text)
    edits = []
    for path, value in values.items():
        mapping = _mapping_of(root, path)
        key = str(path[-1])
        if old := mapping.at(key):
            edits.append(_replaced(text, old, value))
        elif is_json:
            edits.append(_added_to_json(text, mapping, key, value))
        elif mapping.event.flow_style:
            end = mapping.inside[-1].end
            edits.append(_Edit(end, end, f", {key}: {value}"))
        else:
            edits.append(_added_to_block(text, mapping, f"{key}: {value}"))
    pieces = []
    done = 0
    for edit in sorted(edits):
        pieces += [text[done : edit.start], edit.text]
        done = edit.end
    return "".join([*pieces, text[done:]])


def _json_as_yaml(text: str) -> str:
    """The JSON at the same length, without the tabs, raw characters and surrogates that YAML forbids."""
    return re.sub(r"\\u[dD]", r"\\u0", re.sub(r"[^ -~\r\n]", " ", text))


def _parse_nodes(text: str) -> _TextNode:
    stack = [_TextNode(event=None, end=0)]
    event: Any
    try:
        for event in yaml.parse(text, _Loader):
            end = event.end_mark.index
            if isinstance(event, yaml.CollectionEndEvent):
                closed = stack.pop()
                # A block's own end lies past the comments that follow it.
                closed.end = end if closed.event.flow_style else closed.inside[-1].end
            elif isinstance(event, yaml.NodeEvent):
                place = _TextNode(event=event, end=end)
                stack[-1].inside.append(place)
                if isinstance(event, yaml.CollectionStartEvent):
                    stack.append(place)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise GridError("this layout cannot be edited in place", line=line) from None
    return next(document for document in stack[0].inside if document.inside)


def _mapping_of(root: _TextNode, path: KeyPath) -> _TextNode:
    place = root
    for key in path[:-1]:
        inner = place.at(key)
        if not inner or not inner.inside:
            line = (inner or place).event.start_mark.line + 1
            raise GridError("it comes from an alias or a merge key; spell it out here", path[:-1], line=line)
        place = inner
    return place


def _replaced(text: str, old: _TextNode, value: str) -> _Edit:
    anchor = _ANCHOR.match(text, old.start, old.end)
    start = anchor.end() if anchor else old.start
    if start == old.end:  # the key had no value
        value = value if text[start - 1].isspace() else f" {value}"
    return _Edit(start, old.end, value)


def _added_to_json(text: str, mapping: _TextNode, key: str, value: str) -> _Edit:
    """The edit that adds a key to a JSON object, spaced like its last key."""
    last_key = mapping.inside[-2]
    last_value = mapping.inside[-1]
    before = text[mapping.start : last_key.start]
    space = before[len(before.rstrip()) :]
    colon = text[last_key.end : last_value.start]
    return _Edit(last_value.end, last_value.end, f',{space}"{key}"{colon}{value}')


def _added_to_block(text: str, mapping: _TextNode, entry: str) -> _Edit:
    """The edit that adds a line to a block mapping, after its last value and that value's comment."""
    row = " " * mapping.inside[0].event.start_mark.column + entry
    following = _LINE_END.search(text, mapping.end)
    any_end = following or _LINE_END.search(text)
    line_end = any_end[0] if any_end else "\n"
    if text[mapping.end - 1] in "\r\n":  # a block of text takes its line end with it
        return _Edit(mapping.end, mapping.end, row + line_end)
    at = following.start() if following else len(text)
    return _Edit(at, at, line_end + row)

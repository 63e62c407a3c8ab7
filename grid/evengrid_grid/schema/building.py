"""Plain data to a checked `Grid` or `Site`, with pydantic's findings put into a user's words."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from evengrid_grid.devices.kind import DevicePart
from evengrid_grid.devices.registry import KINDS
from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.schema.grid import AnyGrid, model_for

Model = TypeVar("Model", bound=BaseModel)
_IN_WORDS: dict[type, str] = {dict: "a mapping", list: "a list", type(None): "empty"}


def build_grid(data: Mapping[str, Any]) -> AnyGrid:
    """A `Grid`, or with format 2 a `Site`, from data laid out like a grid file. Raises `GridError`."""
    return build_part(model_for(data), data)


def build_part(model: type[Model], data: object) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = min(failure.errors(include_url=False), key=_rank)
        place = _place(model, error["loc"])
        path = (*place.path, "kind") if error["type"].startswith("union_tag") else place.path
        raise GridError(_cause(error, place), path) from None


def _rank(error: ErrorDetails) -> tuple[bool, bool]:
    """Order the errors: a newer format explains unknown keys, and a misspelt key a missing one."""
    is_format = error["loc"] == ("format",)
    is_unknown_key = error["type"] == "extra_forbidden"
    return not is_format, not is_unknown_key


class _ErrorPlace(NamedTuple):
    path: KeyPath
    """The keys and indices that lead to the error in the file."""
    keys: list[str]
    """The valid keys of the innermost mapping on the path."""


def _place(model: type[BaseModel], location: KeyPath) -> _ErrorPlace:
    """Find an error in the file. Pydantic's location also names a device's kind, which is no key."""
    path: list[str | int] = []
    choices: list[type[BaseModel]] = [model]
    for step in location:
        if isinstance(step, int):
            path.append(step)
        elif len(choices) > 1:
            model = KINDS[step]
            choices = [model]
        elif choices:
            path.append(step)
            field = model.model_fields.get(step)
            choices = list(_models_in(field.annotation)) if field else []
            model = choices[0] if len(choices) == 1 else model
    return _ErrorPlace(
        path=tuple(path), keys=[field.alias or name for name, field in model.model_fields.items()]
    )


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if annotation is DevicePart:
        yield from KINDS.values()
    elif isinstance(annotation, type) and hasattr(annotation, "model_fields"):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)


def _cause(error: ErrorDetails, place: _ErrorPlace) -> str:
    kind = error["type"]
    given = error["input"]
    if kind == "extra_forbidden":
        key = str(place.path[-1])
        if key.isdigit():
            return f"unknown key {key!r}; if this is a decimal comma, write a point"
        hint = suggestion(key, place.keys) or f"; the keys here are {', '.join(place.keys)}"
        return f"unknown key {key!r}{hint}"
    if kind == "missing":
        return "is missing"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "union_tag_not_found":
        return f"is missing; the kinds are {', '.join(KINDS)}"
    if kind == "union_tag_invalid":
        return f"unknown kind {error['ctx']['tag'][:60]!r}; the kinds are {', '.join(KINDS)}"
    shown = _IN_WORDS.get(type(given)) or repr(given)[:60]
    if kind == "finite_number" or (kind == "float_parsing" and re.fullmatch(r"(?i)[-+]?\.(nan|inf)", given)):
        return f"must be a finite number, not {shown}"
    if kind.startswith("float_"):
        if isinstance(given, str) and re.fullmatch(r"[-+]?[\d.]+,[\d.,]+", given):
            return f"must be a number, not {shown}; write a decimal point and no commas"
        return f"must be a number, not {shown}"
    if kind == "model_type":
        return f"must be a mapping with keys among {', '.join(place.keys)}, not {shown}"
    if kind == "model_attributes_type":
        return f"must be a mapping with an id, a bus and a kind, not {shown}"
    if kind == "tuple_type":
        return f"must be a list, not {shown}"
    return f"{error['msg'].replace('Input should', 'must')}, not {shown}"

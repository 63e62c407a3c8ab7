"""Plain data to a checked `Grid`, with pydantic's findings put into a user's words."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from evengrid_grid.errors import GridError, KeyPath, suggestion
from evengrid_grid.model.grid import Grid

Model = TypeVar("Model", bound=BaseModel)
_IN_WORDS: dict[type, str] = {dict: "a mapping", list: "a list", type(None): "empty"}


def build_grid(data: Mapping[str, Any]) -> Grid:
    """A grid from data laid out like a grid file. Raises `GridError`."""
    return build_part(Grid, data)


def build_part(model: type[Model], data: object) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = min(failure.errors(include_url=False), key=_rank)
        raise GridError(_cause(model, error), error["loc"]) from None


def _rank(error: ErrorDetails) -> tuple[bool, bool]:
    """The lowest is told: a newer format explains unknown keys, and a misspelt key explains a missing one."""
    is_format = error["loc"] == ("format",)
    is_unknown_key = error["type"] == "extra_forbidden"
    return not is_format, not is_unknown_key


def _cause(model: type[BaseModel], error: ErrorDetails) -> str:
    kind = error["type"]
    given = error["input"]
    path = error["loc"]
    if kind == "extra_forbidden":
        key = str(path[-1])
        known = _keys_at(model, path[:-1])
        if key.isdigit():
            return f"unknown key {key!r}; if this is a decimal comma, write a point"
        hint = suggestion(key, known) or f"; the keys here are {', '.join(known)}"
        return f"unknown key {key!r}{hint}"
    if kind == "missing":
        return "is missing"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    shown = _IN_WORDS.get(type(given)) or repr(given)[:60]
    if kind == "finite_number" or (kind == "float_parsing" and re.fullmatch(r"(?i)[-+]?\.(nan|inf)", given)):
        return f"must be a finite number, not {shown}"
    if kind.startswith("float_"):
        if isinstance(given, str) and re.fullmatch(r"[-+]?[\d.]+,[\d.,]+", given):
            return f"must be a number, not {shown}; write a decimal point and no commas"
        return f"must be a number, not {shown}"
    if kind == "model_type":
        return f"must be a mapping with keys among {', '.join(_keys_at(model, path))}, not {shown}"
    if kind == "tuple_type":
        return f"must be a list, not {shown}"
    return f"{error['msg'].replace('Input should', 'must')}, not {shown}"


def _keys_at(model: type[BaseModel], path: KeyPath) -> list[str]:
    for key in path:
        if isinstance(key, str):
            annotation = model.model_fields[key].annotation
            options = (annotation, *get_args(annotation))
            model = next(each for each in options if hasattr(each, "model_fields"))
    return [field.alias or name for name, field in model.model_fields.items()]

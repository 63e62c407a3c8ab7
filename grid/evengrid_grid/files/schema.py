"""The JSON Schema of a grid file, for editors. It is made from the model, and so cannot drift from it.

It checks keys and ranges. What holds across parts, such as having no loop, is left to the reader.
"""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from evengrid_grid.fields import Part
from evengrid_grid.files.profile_entry import ProfileFile
from evengrid_grid.files.session_entry import SessionFile
from evengrid_grid.schema import cables
from evengrid_grid.schema.grid import Grid
from evengrid_grid.schema.lines import METAL_NAMES
from evengrid_grid.schema.site import SITE_FORMAT, Site

Schema = dict[str, Any]
_BOUNDS = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum"}
"""JSON Schema's names for the bounds that pydantic leaves untranslated after a validator."""


def schema_text() -> str:
    return json.dumps(grid_schema(), indent=1) + "\n"


def definitions_of(*models: type[Part]) -> Schema:
    """The schema of these parts and of all that they hold, by class name, with each key's description."""
    _, found = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/definitions/{model}"
    )
    definitions: Schema = _tidied(found["$defs"])
    for model in _all_parts(Part):
        if model.__name__ in definitions:
            _describe(definitions[model.__name__], model)
    return definitions


def grid_schema() -> Schema:
    definitions = definitions_of(Grid, Site, ProfileFile, SessionFile)
    _add_what_readers_accept(definitions)
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "An evengrid grid file",
        "if": {"properties": {"format": {"const": SITE_FORMAT}}, "required": ["format"]},
        "then": _ref("Site"),
        "else": _ref("Grid"),
        "definitions": definitions,
    }
    released: Schema = json.loads(json.dumps(schema).replace('Communication"', 'Network"'))
    released["definitions"] = dict(sorted(released["definitions"].items()))
    return released


def _add_what_readers_accept(definitions: Schema) -> None:
    """Add the keys and spellings that a file may have and the model does not."""
    scenario = definitions["Scenario"]["properties"]
    scenario["profiles"]["items"] = {"anyOf": [_ref("ProfileFile"), _ref("Profile")]}
    scenario["sessions"]["items"] = {"anyOf": [_ref("SessionFile"), _ref("ChargingSession")]}
    profile = definitions["Profile"]
    profile["properties"]["values"] = profile["properties"]["values_kw"]
    profile["required"].remove("values_kw")
    profile["oneOf"] = [{"required": ["values_kw"]}, {"required": ["values"]}]
    definitions["Grid"]["properties"]["format"] = {"const": 1}
    definitions["Grid"]["properties"]["frequency_band_hz"] = {"anyOf": [{"type": "number"}, {"const": "inf"}]}
    line = definitions["SiteLine"]["properties"]
    metals = [*sorted(set(METAL_NAMES.values())), *METAL_NAMES]
    line["metal"]["enum"] = [*metals, *map(str.capitalize, metals)]
    line["cable"]["examples"] = list(cables.CATALOGUE)


def _tidied(node: Any) -> Any:
    """The schema in draft 7, which editors know best, and without what only clutters their hints."""
    if isinstance(node, list):
        return [_tidied(each) for each in node]
    if not isinstance(node, dict):
        return node
    schema = {_BOUNDS.get(key, key): _tidied(value) for key, value in node.items() if key != "title"}
    schema.pop("discriminator", None)
    if "prefixItems" in schema:
        schema["items"] = schema.pop("prefixItems")
    if schema.get("default", 0) is None or isinstance(schema.get("default"), dict):
        del schema["default"]
    choices = schema.get("anyOf", [])
    if len(choices) == 2 and {"type": "null"} in choices:
        del schema["anyOf"]
        schema |= choices[0]
    if schema.get("type") == "string" and not schema.keys() & {"enum", "const"}:
        schema["type"] = ["string", "number"]  # an id such as 7 needs no quotes
    return schema


def _describe(definition: Schema, model: type[BaseModel]) -> None:
    for ancestor in reversed(model.__mro__):
        if issubclass(ancestor, Part):
            for name, text in _docstrings(ancestor):
                if name in definition["properties"]:
                    definition["properties"][name]["description"] = " ".join(text.split())


def _docstrings(model: type[BaseModel]) -> Iterator[tuple[str, str]]:
    """The docstring of each field. Pydantic could collect them, but every start would pay for that."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(model))).body
    assert isinstance(definition, ast.ClassDef)
    for pair in pairwise(definition.body):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                yield name, text


def _all_parts(model: type[Part]) -> Iterator[type[Part]]:
    for subclass in model.__subclasses__():
        yield subclass
        yield from _all_parts(subclass)


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}

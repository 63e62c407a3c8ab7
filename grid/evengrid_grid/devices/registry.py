"""The one list of the kinds of device. The file's schema, the commands and the plant follow from it."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import Field, GetCoreSchemaHandler, GetPydanticSchema
from pydantic_core import CoreSchema

from evengrid_grid.devices.battery import Battery
from evengrid_grid.devices.charger import Charger
from evengrid_grid.devices.flexible_load import Consumer, FlexibleLoad
from evengrid_grid.devices.generator import Dispatchable, Generator
from evengrid_grid.devices.kind import Converter, DevicePart
from evengrid_grid.devices.mains import Mains
from evengrid_grid.devices.pv import Biomass, Hydro, Pv, Wind
from evengrid_grid.fields import Part
from evengrid_grid.state import Role

BUILT_IN = (Mains, Pv, Wind, Hydro, Biomass, Battery, Generator, FlexibleLoad, Charger)
"""The built-in kinds. A new one is a module like `pv`, and its class in this list."""

_BASE_OF_ROLE: dict[Role, type] = {
    "grid": Mains,
    "pv": Converter,
    "battery": Battery,
    "generator": Dispatchable,
    "load": Consumer,
}
"""The class whose keys the plant and the study need of any kind with this role."""


def _checked_name(kind: type[DevicePart]) -> str:
    """The word under `kind` in a file. Raises `TypeError` if the class does not suit its role."""
    base = _BASE_OF_ROLE[kind.role]
    if not issubclass(kind, base):
        raise TypeError(f"{kind.__name__} has the role {kind.role!r}, so it must derive from {base.__name__}")
    (name,) = get_args(kind.model_fields["kind"].annotation)
    return str(name)


KINDS: dict[str, type[DevicePart]] = {_checked_name(kind): kind for kind in BUILT_IN}


def _union_of_kinds(_: object, handler: GetCoreSchemaHandler) -> CoreSchema:
    union: Any = reduce(operator.or_, KINDS.values())
    return handler.generate_schema(Annotated[union, Field(discriminator="kind")])


if TYPE_CHECKING:  # for the type checker alone, so a new kind needs no entry here
    SiteDevice = Mains | Pv | Wind | Hydro | Biomass | Battery | Generator | FlexibleLoad | Charger
else:
    SiteDevice = Annotated[DevicePart, GetPydanticSchema(_union_of_kinds)]
    """The type of a file's entry: whichever of `KINDS` its `kind` names."""


@contextmanager
def registered(kind: type[DevicePart]) -> Iterator[None]:
    """Add a kind to this process's registry for the length of a `with` block."""
    name = _checked_name(kind)
    if name in KINDS:
        raise ValueError(f"the kind {name!r} is registered already")
    KINDS[name] = kind
    try:
        _rebuild_models(Part)
        yield
    finally:
        del KINDS[name]
        _rebuild_models(Part)


def _rebuild_models(base: type[Part]) -> None:
    """Compile anew each model that lists devices, since pydantic does not see a change to `KINDS`."""
    for model in base.__subclasses__():
        if any(SiteDevice in get_args(field.annotation) for field in model.model_fields.values()):
            model.model_rebuild(force=True)
        _rebuild_models(model)

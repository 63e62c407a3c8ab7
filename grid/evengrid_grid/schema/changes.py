"""A grid with some values replaced, each named as ID.KEY, and checked as if its file had been edited."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel

from evengrid_grid.errors import GridError, suggestion
from evengrid_grid.names import line_name
from evengrid_grid.notes import Caveat
from evengrid_grid.schema.building import build_part
from evengrid_grid.schema.grid import AnyGrid
from evengrid_grid.schema.scenario import Target

SameGrid = TypeVar("SameGrid", bound=AnyGrid)
Changes = Mapping[str, Any]
"""The new values by ID.KEY. None leaves the key out, so that its default holds."""

_OF_OLD_CABLE = {
    "cable": ("r_ohm", "x_ohm", "c_nf", "g_us", "mm2", "metal", "max_a"),
    "mm2": ("r_ohm", "x_ohm", "c_nf", "g_us", "cable"),
}
"""The keys that go when a line is given another cable by one of these."""


class _Owner(NamedTuple):
    """What an ID names: a bus, a line, a device, the control settings or the site as a whole."""

    part: BaseModel
    path: tuple[str | int, ...]
    target: Target | None = None

    @property
    def keys(self) -> list[str]:
        return [field.alias or name for name, field in type(self.part).model_fields.items()]


class _Place(NamedTuple):
    owner: _Owner
    keys: list[str]
    """The key, followed by those within it, as in tap_changer.target_pu."""

    @property
    def path(self) -> tuple[str | int, ...]:
        return (*self.owner.path, *self.keys)


def with_changes(grid: SameGrid, changes: Changes, notes: list[str]) -> SameGrid:
    """The grid with all the changes made together, so that a tie may close as another line opens."""
    if not changes:
        return grid
    owners = _owners(grid)
    places = {name: _place_of(name, owners) for name in changes}
    data: Any = grid
    for place in places.values():
        for key in _OF_OLD_CABLE.get(place.keys[0], ()):
            data = _replaced(data, (*place.owner.path, key), None)
    for name, place in places.items():
        data = _replaced(data, place.path, changes[name])
    try:
        changed = build_part(type(grid), data)
    except GridError as error:
        # A fault in one part is that of its own changes. Any other, such as a loop, may be of them all.
        own = [name for name, place in places.items() if error.path[:2] == place.path[:2]] or list(changes)
        keys = ".".join(key for key in error.path[2 if error.path[1:] else 1 :] if isinstance(key, str))
        blamed = changes_text({name: changes[name] for name in own})
        raise GridError(f"with {blamed}: {f'{keys}: ' if keys else ''}{error.cause}") from None
    notes += _caveats(changed, places)
    return changed


def changed_values(changed: AnyGrid, changes: Changes) -> dict[str, Any]:
    """The changes as the changed grid has them, as plain data: 80.0, where the text was "80"."""
    owners = _owners(changed)
    values = {}
    for name, given in changes.items():
        try:
            place = _place_of(name, owners)
            data = place.owner.part.model_dump(mode="json", by_alias=True, include={place.keys[0]})
            values[name] = reduce(dict.__getitem__, place.keys, data)
        except (GridError, KeyError, TypeError):  # the change renamed its owner, or removed the key
            values[name] = given
    return values


def changes_text(changes: Changes) -> str:
    return ", ".join(f"{name}={_value_text(value)}" for name, value in changes.items())


def _value_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_value_text, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_value_text(each)}' for key, each in value.items())}}}"
    return "null" if value is None else str(value)


def _owners(grid: AnyGrid) -> dict[str, list[_Owner]]:
    """All that each ID may mean. A line goes by its two buses in either order, or by its label."""
    found = {"site": [_Owner(grid, ())], "control": [_Owner(grid.control, ("control",))]}
    for i, bus in enumerate(grid.buses):
        found.setdefault(bus.id, []).append(_Owner(bus, ("buses", i), Target(bus=bus.id)))
    for i, device in enumerate(getattr(grid, "devices", ())):
        found.setdefault(device.id, []).append(_Owner(device, ("devices", i), Target(device=device.id)))
    for i, line in enumerate(grid.lines):
        for name in {line.name, line_name(line.to_bus, line.from_bus), getattr(line, "label", "")} - {""}:
            found.setdefault(name, []).append(_Owner(line, ("lines", i)))
    return found


def _place_of(name: str, owners: Mapping[str, list[_Owner]]) -> _Place:
    """Find what ID.KEY names. An id may hold dots itself, so each dot is tried, from the right."""
    words = name.split(".")
    for count in range(len(words) - 1, 0, -1):
        if not (named := owners.get(owner_id := ".".join(words[:count]))):
            continue
        key = words[count]
        fitting = [each for each in named if key in each.keys]
        if len(fitting) > 1:
            raise GridError(f"cannot set {name}: {len(fitting)} parts go by {owner_id!r} and have that key")
        if fitting:
            return _Place(fitting[0], words[count:])
        keys = list(dict.fromkeys(key for each in named for key in each.keys))
        hint = suggestion(key[:80], keys) or f"; its keys are {', '.join(keys)}"
        raise GridError(f"cannot set {name[:200]}: {owner_id} has no key {key[:80]!r}{hint}")
    owner_id = name.rpartition(".")[0][:200]
    if not owner_id:
        raise GridError(f"cannot set {name[:200]!r}: name it as ID.KEY, such as battery.capacity_kwh")
    hint = suggestion(owner_id, owners) or "; a line goes by its two buses, as A-B"
    raise GridError(f"cannot set {name[:200]}: there is no bus, line or device {owner_id!r}{hint}")


def _replaced(data: Any, path: tuple[str | int, ...], value: Any) -> Any:
    """A copy with the value at this path. What is off the path stays built, and is not checked again."""
    if not path:
        return value
    step, *rest = path
    if isinstance(step, int):
        return [_replaced(each, tuple(rest), value) if i == step else each for i, each in enumerate(data)]
    if isinstance(data, BaseModel):
        fields = type(data).model_fields
        data = {fields[name].alias or name: getattr(data, name) for name in data.model_fields_set}
    keys = dict(data) if isinstance(data, dict) else {}
    if (inner := _replaced(keys.pop(step, None), tuple(rest), value)) is not None:
        keys[step] = inner
    return keys


def _caveats(changed: AnyGrid, places: Mapping[str, _Place]) -> Iterator[Caveat]:
    """Warn of a change that does less than it seems to."""
    driven: set[object] = {profile.key for profile in changed.scenario.profiles}
    paths = {place.path for place in places.values()}
    for name, (owner, (key, *_)) in places.items():
        part: Any = changed
        for step in owner.path:
            part = part[step] if isinstance(step, int) else getattr(part, step)
        if (owner.target, key) in driven:
            yield Caveat(f"a profile drives {name}, so its new value holds only where that is not played")
        for rating in ("max_a", "fuse_a") if key in _OF_OLD_CABLE else ():
            if getattr(part, rating) and (*owner.path, rating) not in paths:
                yield Caveat(f"{name} leaves the line's {rating} at {getattr(part, rating):g} A")
        rated_kva = getattr(part, "rated_kva", None)
        if (
            rated_kva
            and key in ("min_kw", "max_kw", "available_kw")
            and abs(getattr(part, key) or 0) > rated_kva
        ):
            yield Caveat(f"{name} is beyond the device's rated_kva of {rated_kva:g}, which still limits it")

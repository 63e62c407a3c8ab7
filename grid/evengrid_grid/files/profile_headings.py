"""What the heading of a profile's column drives: `BUS`, `BUS.key`, `DEVICE.key`, or all loads by a factor."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from evengrid_grid.devices.registry import KINDS
from evengrid_grid.errors import suggestion
from evengrid_grid.fields import KVAR_OF_LOAD, PHASE_LOADS_KW, Quantity
from evengrid_grid.files.profile_units import unit_in, without_unit
from evengrid_grid.files.tables import Sheet, composed, plain_key
from evengrid_grid.schema.grid import is_site_data
from evengrid_grid.schema.scenario import ALL_QUANTITIES, QUANTITIES, SeriesKey, Target
from evengrid_grid.schema.site_checks import key_fault

_LONGEST_HEADING = 100
MAX_LIKELY_MULTIPLIER = 5.0
"""A column that goes above this is more likely in kW or in percent than a multiplier."""
_MULTIPLIER_WORDS = {
    "multiplier", "multipliers", "mult", "factor", "factors", "scale", "scaling", "coefficient", "pu",
    "percent", "normalized", "normalised", "relative", "shape", "loadshape", "lf", "faktor", "lastfaktor",
    "multiplikator", "facteur", "fator", "fattore", "multiplicador",
}  # fmt: skip
_NEUTRAL_WORDS = frozenset(
    ["load", "loads", "demand", "profile", "value", "last", "carga", "charge", "de", "of", "peak", "p"]
)
PRODUCTION = re.compile(
    r"(?i)pv|solar|produ|genera|yield|export|inje[ck]|feed|erzeug|ertrag"
    r"|einspeis|terug|vertid|immess|2\.\d+\.0|a-$"
)
_TIME_UNITS = {
    0.001: "ms",
    1: "s sec second seconds",
    60: "min minute minutes minuto",
    3600: "h hr hrs hour hours he stunde hora heure ora uur godzina timme tunti",
}
TIME_UNIT_S = {word: seconds for seconds, words in _TIME_UNITS.items() for word in words.split()}
_TIME_WORDS = ("t", "at", "time", "timestamp", "date", "datetime", "zeit", "uhrzeit", "datum", *TIME_UNIT_S)
_STEP = re.compile(
    r"(time_?|t_|zeit|settlement_?|trading_?)?"
    r"(steps?|index|idx|period[oes]?|intervals?|slots?|samples?|snapshots?|schritte?|pasos?|row|k|n|i|no|nr)"
    r"(_(no|nr|number|index|idx|id))?"
)


def is_step_heading(heading: str) -> bool:
    """Whether the heading is that of a column that counts steps, whose length it does not tell."""
    return bool(_STEP.fullmatch(plain_key(heading)))


def is_time_heading(heading: str) -> bool:
    return plain_key(heading).partition("_")[0] in _TIME_WORDS


def _with_key(quantity: Quantity) -> re.Pattern[str]:
    key = quantity.replace("_", r"[ _(\[]+")
    if quantity in PHASE_LOADS_KW:  # `house L1` says as much
        key += f"|{quantity.split('_')[1]}"
    return re.compile(rf"(?P<name>.+?)[ .:_/(\[]+(?:{key})[)\]]*", re.IGNORECASE)


class _IdLookup:
    """Finds the id that a text means: as typed, or in another case if only one id fits."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.known = set(ids)
        uses = Counter(_folded(name) for name in self.known)
        self._by_folded = {_folded(name): name for name in self.known if uses[_folded(name)] == 1}

    def find(self, text: str) -> str | None:
        return text if text in self.known else self._by_folded.get(_folded(text))


def _folded(name: str) -> str:
    return composed(name).casefold()


def parts_with_ids(parts: object) -> list[dict[str, Any]]:
    """The entries that have an id, from a list in a document that is unchecked and may hold anything."""
    parts = parts if isinstance(parts, list) else []
    return [part for part in parts if isinstance(part, dict) and isinstance(part.get("id"), str)]


class Headings:
    """Resolves column headings against the buses and devices of a grid file's document."""

    def __init__(self, document: dict[str, Any]) -> None:
        self.is_site = is_site_data(document)
        devices = parts_with_ids(document.get("devices")) if self.is_site else []
        self._kinds = {each["id"]: str(each.get("kind")) for each in devices}
        self._buses = _IdLookup(bus["id"] for bus in parts_with_ids(document.get("buses")))
        self._only_loads: dict[str, Quantity] = {
            bus["id"]: stated[0]
            for bus in parts_with_ids(document.get("buses"))
            if len(stated := [key for key in KVAR_OF_LOAD if bus.get(key) is not None]) == 1
        }
        """The one active load that a bus states. Its bare id drives that, so a house stays on its phase."""
        self._devices = _IdLookup(self._kinds)
        self._with_key = {each: _with_key(each) for each in (ALL_QUANTITIES if self.is_site else QUANTITIES)}
        self.noun = "bus or device" if self.is_site else "bus"

    def driven(self, heading: str, quantity: Quantity | None) -> SeriesKey | None:
        """What a heading drives, or None. `quantity` applies where the heading names none."""
        found = list(self._candidates(heading, quantity))
        # A bus and a device may share a name. The key then tells which is meant.
        return next((each for each in found if not self.fault(each)), found[0] if found else None)

    def fault(self, driven: SeriesKey) -> str | None:
        """Why the target has no such quantity, or None if it has."""
        kind = self._kinds.get(driven.target.device or "")
        if not self.is_site or (kind is not None and kind not in KINDS):
            return None  # the grid's own checks tell
        return key_fault(driven.target, driven.quantity, kind)

    def is_id(self, heading: str) -> bool:
        return bool(self._buses.find(heading) or self._devices.find(heading))

    def likeliest(self, heading: str, loads: Iterable[SeriesKey]) -> str:
        """The id to offer for a column of this heading."""
        roofs = [name for name, kind in self._kinds.items() if kind == "pv" and PRODUCTION.search(heading)]
        return next(iter([*roofs, *(each.target.name for each in loads)]), "BUS")

    def is_shared(self, heading: str) -> bool:
        """Whether the heading is the id of both a bus and a device."""
        return bool(self._buses.find(heading) and self._devices.find(heading))

    def hint(self, heading: str) -> str:
        keys = [
            f"{name}.{key}"
            for name, kind in self._kinds.items()
            if kind in KINDS
            for key in KINDS[kind].quantities
        ]
        return suggestion(heading[:_LONGEST_HEADING], [*self._buses.known, *keys])

    def _candidates(self, heading: str, quantity: Quantity | None) -> Iterator[SeriesKey]:
        yield from self._named(heading, quantity)
        if len(heading) < _LONGEST_HEADING:
            for key, pattern in self._with_key.items():
                if match := pattern.fullmatch(heading):
                    yield from self._named(match["name"], key)
            if (name := without_unit(heading)) != heading:
                unit = unit_in(f"({heading.removeprefix(name)})", is_heading=True)
                is_reactive = unit is not None and unit.base == "var"
                for each in self._candidates(name, quantity):
                    if is_reactive and each.quantity in KVAR_OF_LOAD:
                        yield each._replace(quantity=KVAR_OF_LOAD[each.quantity])
                    elif each.quantity.endswith("_kvar" if is_reactive else "_kw"):
                        yield each

    def _named(self, name: str, quantity: Quantity | None) -> Iterator[SeriesKey]:
        if bus := self._buses.find(name):
            own: Quantity = self._only_loads.get(bus, "load_kw")
            yield SeriesKey(Target(bus=bus), quantity or own)
        if device := self._devices.find(name):
            kind = KINDS.get(self._kinds[device], KINDS["pv"])
            main: Quantity = next(iter(kind.quantities), "demand_kw")
            yield SeriesKey(Target(device=device), quantity or main)


def is_multiplier_heading(heading: str) -> bool:
    words = _words(heading)
    return bool(words & _MULTIPLIER_WORDS) and words <= _MULTIPLIER_WORDS | _NEUTRAL_WORDS


def may_be_multiplier_heading(heading: str) -> bool:
    """Whether the heading is as vague as `load`, which could head a multiplier or kW."""
    return _words(heading) <= _NEUTRAL_WORDS


def share_of(sheet: Sheet, column: int) -> float:
    """The factor that 1 stands for in a multiplier's column: 0.01 if it is in percent."""
    return 0.01 if "percent" in _words(sheet.header.cells[column]) else 1.0


def stated_loads_kw(document: dict[str, Any]) -> dict[SeriesKey, float]:
    """The stated load of each bus and flexible load. What is no number is left to the grid's own checks."""
    stated = {
        SeriesKey(Target(bus=bus["id"]), key): bus.get(key)
        for bus in parts_with_ids(document.get("buses"))
        for key in KVAR_OF_LOAD
    }
    for device in parts_with_ids(document.get("devices")):
        if (kind := KINDS.get(str(device.get("kind")))) and kind.role == "load":
            stated[SeriesKey(Target(device=device["id"]), "demand_kw")] = device.get("demand_kw")
    return {driven: load_kw for driven, text in stated.items() if (load_kw := _number(text))}


def _number(text: Any) -> float:
    try:
        return float(text) if math.isfinite(float(text)) else 0.0
    except (TypeError, ValueError):
        return 0.0


def _words(heading: str) -> set[str]:
    key = plain_key(heading.replace("%", " percent ")).replace("p_u", "pu").replace("per_unit", "pu")
    return set(filter(None, key.split("_")))
